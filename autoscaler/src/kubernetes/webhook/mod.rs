//! The HTTPS port that the API server and the kubelet call.

mod certificates;
mod keeper;
mod review;

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::{DefaultBodyLimit, State},
    http::StatusCode,
    routing::{get, post},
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
            .with_state(Arc::new(self));
        listen::serve_each(listener, |tcp| {
            let (tls, router) = (tls.borrow().clone(), router.clone());
            async move {
                let Some(handshake) = tls.map(|tls| TlsAcceptor::from(tls).accept(tcp)) else {
                    return;
                };
                if let Ok(Ok(stream)) = timeout(listen::TIME_LIMIT, handshake).await {
                    listen::serve_http(stream, router).await;
                }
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
