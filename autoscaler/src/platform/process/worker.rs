//! A replica that takes no requests. It is ready once it runs.

use std::{future::pending, sync::Arc};

use super::{Shared, command, group::Group, logs::Logs, unstarted};
use crate::platform::{Failure, Order, Progress};

pub(super) async fn live(shared: Arc<Shared>, order: Order) {
    let report = async |progress| shared.report(&order.service, &order.id, progress).await;
    match command(&order.program, None).and_then(|command| Group::spawn(command, &shared.keeper)) {
        Err(error) => {
            report(Progress::Failed(unstarted(&error))).await;
            _ = order.stop.await;
        }
        Ok(mut app) => {
            let mut logs = Logs::relay(&order.id, &mut app.leader);
            report(Progress::Ready).await;
            let watch = async {
                let reason = format!("the worker {}", app.ending().await);
                report(Progress::Failed(Failure { reason, detail: logs.last_words().await })).await;
                pending().await
            };
            let grace = tokio::select! {
                grace = order.stop => grace.unwrap_or_default(),
                never = watch => never,
            };
            app.stop_leader_first(grace).await;
            logs.finish().await;
        }
    }
    report(Progress::Gone).await;
}
