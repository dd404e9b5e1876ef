//! The admin port: the API, the metrics and the dashboard.

mod caller;
mod dashboard;
mod metrics;

use std::sync::Arc;

use axum::{
    Extension, Json, Router,
    body::Bytes,
    extract::{Path, State},
    http::StatusCode,
    response::{IntoResponse, Response},
    routing::{get, post},
};
use http::header::CONTENT_TYPE;
use serde::de::DeserializeOwned;
use tidegate_forward::metrics::{FORMAT, Page};
use tidegate_policy::nearest;
use tidegate_proto::status::{self, EXPLAIN_PATH, Refusal, SPLITS_PATH, SplitStatus, Status};
use tokio::net::TcpListener;

pub(crate) use self::caller::Caller;
use crate::{
    Handle,
    control::{Event, Reply},
    history::Explanation,
    listen,
    recent::Chart,
    splits::Order,
};

/// Adds the metrics of another part of the process.
pub(crate) type MoreMetrics = Arc<dyn Fn(&mut Page) + Send + Sync>;

/// An answer that is no success.
pub(crate) struct Refused(StatusCode, String);

type Answer<T> = Result<Json<T>, Refused>;

pub(crate) async fn serve(listener: TcpListener, handle: Handle, more: Option<MoreMetrics>) {
    let routes = Router::new()
        .route(status::PATH, get(status))
        .route(&format!("{EXPLAIN_PATH}/{{*name}}"), get(explain))
        .route("/recent/{*name}", get(recent))
        .route(&format!("{SPLITS_PATH}/{{name}}"), post(change_split))
        .route(&format!("{SPLITS_PATH}/{{name}}/deliveries"), post(report_deliveries))
        .route("/metrics", get(|handle| metrics(handle, more)))
        .merge(dashboard::routes());
    run(listener, routes.with_state(handle)).await;
}

/// Serves the metrics alone, for a port that is more open than the admin port.
pub(crate) async fn serve_metrics(listener: TcpListener, handle: Handle) {
    let routes = Router::new().route("/metrics", get(|handle| metrics(handle, None)));
    run(listener, routes.with_state(handle)).await;
}

async fn run(listener: TcpListener, routes: Router) {
    listen::serve_each(listener, |tcp| {
        let routes = routes.clone().layer(Extension(tcp.peer_addr().ok()));
        listen::serve_http(tcp, routes)
    })
    .await;
}

async fn status(State(handle): State<Handle>) -> Answer<Status> {
    handle.status().await.map(Json).ok_or_else(Refused::stopping)
}

async fn explain(State(handle): State<Handle>, Path(name): Path<String>) -> Answer<Explanation> {
    ask(&handle, |reply| Event::Explain(name, reply)).await
}

async fn recent(State(handle): State<Handle>, Path(name): Path<String>) -> Answer<Chart> {
    ask(&handle, |reply| Event::Chart(name, reply)).await
}

async fn change_split(
    State(handle): State<Handle>,
    Path(name): Path<String>,
    caller: Caller,
    body: Bytes,
) -> Answer<SplitStatus> {
    let order = Order::Change(read(&body)?);
    ask(&handle, |reply| Event::Split(name, caller, order, reply)).await
}

async fn report_deliveries(
    State(handle): State<Handle>,
    Path(name): Path<String>,
    caller: Caller,
    body: Bytes,
) -> Result<StatusCode, Refused> {
    let is_list = body.trim_ascii_start().starts_with(b"[");
    let order = Order::Deliveries(if is_list { read(&body)? } else { vec![read(&body)?] });
    let answer = ask(&handle, |reply| Event::Split(name, caller, order, reply)).await;
    answer.map(|_| StatusCode::NO_CONTENT)
}

async fn metrics(handle: State<Handle>, more: Option<MoreMetrics>) -> Result<Response, Refused> {
    let (Json(status), mut page) = (status(handle).await?, Page::default());
    metrics::describe(&status, &mut page);
    more.iter().for_each(|describe| describe(&mut page));
    Ok(([(CONTENT_TYPE, FORMAT)], page.into_text()).into_response())
}

async fn ask<T>(handle: &Handle, question: impl FnOnce(Reply<T>) -> Event) -> Answer<T> {
    handle.ask(question).await.ok_or_else(Refused::stopping)?.map(Json)
}

/// It takes any content type, since `curl -d` sends a form's. axum limits a body to 2 MB.
fn read<T: DeserializeOwned>(body: &[u8]) -> Result<T, Refused> {
    serde_json::from_slice(body).map_err(|error| Refused::invalid(format!("in the body: {error}")))
}

impl Refused {
    pub(crate) fn invalid(cause: String) -> Self {
        Self(StatusCode::BAD_REQUEST, cause)
    }

    pub(crate) fn unauthorized(cause: &str) -> Self {
        Self(StatusCode::UNAUTHORIZED, cause.into())
    }

    pub(crate) fn unknown<'a>(
        kind: &str,
        name: &str,
        known: impl Iterator<Item = &'a str> + Clone,
    ) -> Self {
        let in_namespace = known.clone().find(|it| it.rsplit('/').next() == Some(name));
        let advice = in_namespace.or_else(|| nearest(name, known));
        let advice = advice.map(|it| format!("; the nearest is `{it}`")).unwrap_or_default();
        Self(StatusCode::NOT_FOUND, format!("there is no {kind} `{}`{advice}", name.escape_debug()))
    }

    pub(crate) fn stopping() -> Self {
        Self(StatusCode::SERVICE_UNAVAILABLE, "Tidegate is stopping".into())
    }
}

impl IntoResponse for Refused {
    fn into_response(self) -> Response {
        (self.0, Json(Refusal { error: self.1 })).into_response()
    }
}
