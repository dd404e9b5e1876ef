//! The HTTPS port that the API server and the kubelet call.

mod certificates;
mod keeper;
mod review;

use std::{sync::Arc, time::Duration};

use axum::{
    Json, Router,
    extract::{DefaultBodyLimit, State},
    http::StatusCode,
    routing::{get, post},
};
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use kube::core::{DynamicObject, admission::AdmissionReview};
use rustls::ServerConfig;
use tokio::{net::TcpListener, sync::watch, time::timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

pub(super) use self::keeper::Keeper;
use super::{inject::Injector, tuning::Defaults};
use crate::{Handle, listen};

/// A review holds an object and its old version, and the API server allows each 3 MiB.
const REVIEW_SIZE: usize = 8 << 20;
/// For a handshake, and for a review from its head to its answer.
const TIME_LIMIT: Duration = Duration::from_secs(30);
/// The API server keeps an idle connection for 90 s, and has to be the one that closes it.
const KEEP_ALIVE: Duration = Duration::from_secs(120);

pub(super) struct Webhook {
    pub(super) image: String,
    pub(super) flags: Vec<String>,
    /// `None` until the cluster has been read.
    pub(super) defaults: watch::Receiver<Option<Defaults>>,
    pub(super) autoscaler: Handle,
    pub(super) stop: CancellationToken,
}

impl Webhook {
    /// Connections are turned away while there is no certificate.
    pub(super) async fn serve(
        self,
        listener: TcpListener,
        tls: watch::Receiver<Option<Arc<ServerConfig>>>,
    ) {
        let router = Router::new()
            .route("/review", post(review))
            .route("/ready", get(ready))
            .route("/live", get(live))
            .layer(DefaultBodyLimit::max(REVIEW_SIZE))
            .layer(axum::middleware::from_fn(async |request, next: axum::middleware::Next| {
                timeout(TIME_LIMIT, next.run(request))
                    .await
                    .map_err(|_| StatusCode::REQUEST_TIMEOUT)
            }))
            .with_state(Arc::new(self));
        listen::serve_each(listener, |tcp| {
            let (tls, service) = (tls.borrow().clone(), TowerToHyperService::new(router.clone()));
            async move {
                let Some(handshake) = tls.map(|tls| TlsAcceptor::from(tls).accept(tcp)) else {
                    return;
                };
                let Ok(Ok(stream)) = timeout(TIME_LIMIT, handshake).await else { return };
                let mut server = http1::Builder::new();
                server.timer(TokioTimer::new()).header_read_timeout(KEEP_ALIVE);
                _ = server.serve_connection(TokioIo::new(stream), service).await;
            }
        })
        .await;
    }
}

async fn review(
    State(webhook): State<Arc<Webhook>>,
    Json(review): Json<AdmissionReview<DynamicObject>>,
) -> Result<Json<AdmissionReview<DynamicObject>>, StatusCode> {
    let request = review.try_into().map_err(|_| StatusCode::BAD_REQUEST)?;
    let defaults = webhook.defaults.borrow();
    let defaults = defaults.as_ref().ok_or(StatusCode::SERVICE_UNAVAILABLE)?;
    Ok(Json(
        review::answer(
            &request,
            &Injector { image: &webhook.image, flags: &webhook.flags, defaults },
        )
        .into_review(),
    ))
}

async fn ready(State(webhook): State<Arc<Webhook>>) -> StatusCode {
    healthy(webhook.defaults.borrow().is_some() && !webhook.stop.is_cancelled())
}

/// An outage of the API server is no reason for a restart. A stuck control loop is.
async fn live(State(webhook): State<Arc<Webhook>>) -> StatusCode {
    healthy(webhook.autoscaler.status().await.is_some())
}

fn healthy(is_healthy: bool) -> StatusCode {
    if is_healthy { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE }
}
