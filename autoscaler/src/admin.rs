//! The admin API.

use std::io;

use axum::{
    Json, Router,
    extract::{Path, State},
    http::StatusCode,
    routing::get,
};
use tidegate_proto::status::{self, Refusal, Status};
use tokio::net::TcpListener;

use crate::{Handle, control::Event, history::Explanation};

type Answer<T> = Result<Json<T>, (StatusCode, Json<Refusal>)>;

pub(crate) async fn serve(listener: TcpListener, handle: Handle) -> io::Result<()> {
    let routes = Router::new()
        .route(status::PATH, get(status))
        .route(&format!("{}/{{*name}}", status::EXPLAIN_PATH), get(explain));
    axum::serve(listener, routes.with_state(handle)).await
}

async fn status(State(handle): State<Handle>) -> Answer<Status> {
    handle.status().await.map(Json).ok_or_else(stopping)
}

async fn explain(State(handle): State<Handle>, Path(name): Path<String>) -> Answer<Explanation> {
    let answer = handle.ask(|reply| Event::Explain(name, reply)).await.ok_or_else(stopping)?;
    answer.map(Json).map_err(|error| refusal(StatusCode::NOT_FOUND, error))
}

fn stopping() -> (StatusCode, Json<Refusal>) {
    refusal(StatusCode::SERVICE_UNAVAILABLE, "Tidegate is stopping".into())
}

fn refusal(status: StatusCode, error: String) -> (StatusCode, Json<Refusal>) {
    (status, Json(Refusal { error }))
}
