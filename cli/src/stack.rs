//! The activator, the autoscaler and the sidecars, in one process.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use anyhow::bail;
use tidegate_activator::Activator;
use tidegate_autoscaler::{Autoscaler, Config, Handle};
use tidegate_forward::{Listener, runtime::StopSignals};
use tokio::{io::duplex, time::timeout};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};
use tracing::info;

use crate::sidecars;

/// How long a stop keeps every replica, so that queued requests can run too. Whatever is open
/// after that has its service's `drain-timeout`.
const QUEUE_DRAIN: Duration = Duration::from_secs(30);
const LINK_BUFFER: usize = 64 << 10;

pub(crate) struct Stack {
    pub(crate) traffic: SocketAddr,
    pub(crate) admin: SocketAddr,
    pub(crate) autoscaler: Handle,
    activator: Arc<Activator>,
    serving: Part,
    scaling: Part,
    _link: AbortOnDropHandle<()>,
}

struct Part {
    task: AbortOnDropHandle<()>,
    stop: CancellationToken,
}

impl Stack {
    pub(crate) fn start(config: Config) -> anyhow::Result<Self> {
        let listener = config.listen.bind(Listener::bind)?;
        let activator = Activator::new("tidegate");
        let measured = activator.clone();
        let autoscaler = Autoscaler::new(config, sidecars::beside(activator.clone()))?
            .with_metrics(move |page| measured.describe(page));
        let handle = autoscaler.handle();
        let link = tokio::spawn(link(activator.clone(), handle.clone()));
        Ok(Self {
            traffic: listener.address(),
            admin: autoscaler.admin_address()?,
            autoscaler: handle,
            serving: Part::start(|stop| listener.serve(activator.clone(), stop)),
            activator,
            scaling: Part::start(|stop| autoscaler.run(stop)),
            _link: AbortOnDropHandle::new(link),
        })
    }

    /// Finishes open requests and stops the replicas. A signal cuts that short.
    pub(crate) async fn stop(mut self, signals: &mut StopSignals) -> anyhow::Result<()> {
        info!("finishing open requests; signal again to stop at once");
        let drain = async {
            let is_drained = timeout(QUEUE_DRAIN, self.serving.finish()).await.is_ok();
            if !is_drained {
                info!("refusing queued requests; open ones have their service's `drain-timeout`");
                self.activator.refuse_waiting();
            }
            self.scaling.finish().await;
            if !is_drained {
                // The last replies are still on their way out.
                _ = timeout(Duration::from_secs(1), self.serving.finish()).await;
            }
        };
        tokio::select! {
            () = drain => Ok(()),
            () = signals.next() => bail!("stopped by a second signal, without draining"),
        }
    }
}

impl Part {
    fn start<F>(run: impl FnOnce(CancellationToken) -> F) -> Self
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let stop = CancellationToken::new();
        Self { task: AbortOnDropHandle::new(tokio::spawn(run(stop.clone()))), stop }
    }

    async fn finish(&mut self) {
        self.stop.cancel();
        _ = (&mut self.task).await;
    }
}

/// The same WebSocket as between two programs, over a pipe in memory.
async fn link(activator: Arc<Activator>, autoscaler: Handle) {
    let connect = || {
        let (ours, theirs) = duplex(LINK_BUFFER);
        tokio::spawn(autoscaler.clone().link(theirs));
        std::future::ready(Ok(ours))
    };
    activator.stay_linked(connect, CancellationToken::new()).await;
}
