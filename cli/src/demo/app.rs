//! The app that the demo scales.

use std::{net::Ipv4Addr, sync::Arc, time::Duration};

use anyhow::Context;
use http::StatusCode;
use tidegate_forward::{Handler, Listener, Meter, Request, Response, text};
use tokio_util::sync::CancellationToken;

pub(super) const WORK: Duration = Duration::from_millis(200);

/// Answers slowly, with the number of requests that it had when each arrived.
struct App(Meter);

pub(crate) async fn sample_app() -> anyhow::Result<()> {
    let port = std::env::var("PORT").ok().and_then(|port| port.parse().ok());
    let listener =
        Listener::bind((Ipv4Addr::LOCALHOST, port.context("PORT is not a port")?).into())?;
    listener.serve(Arc::new(App(Meter::default())), CancellationToken::new()).await;
    Ok(())
}

impl Handler for App {
    async fn handle(&self, _: Request) -> Response {
        let _working = self.0.enter();
        let at_once = self.0.in_flight();
        tokio::time::sleep(WORK).await;
        text(StatusCode::OK, at_once.to_string())
    }
}
