//! The admin API.

use std::io;

use axum::{Json, Router, extract::State, http::StatusCode, routing::get};
use tidegate_proto::status::{self, Status};
use tokio::net::TcpListener;

use crate::Handle;

pub(crate) async fn serve(listener: TcpListener, handle: Handle) -> io::Result<()> {
    axum::serve(listener, Router::new().route(status::PATH, get(status)).with_state(handle)).await
}

async fn status(State(handle): State<Handle>) -> Result<Json<Status>, StatusCode> {
    handle.status().await.map(Json).ok_or(StatusCode::SERVICE_UNAVAILABLE)
}
