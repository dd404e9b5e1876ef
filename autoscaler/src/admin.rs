//! The admin API.

use std::{io, net::SocketAddr};

use axum::{Json, Router, extract::State, http::StatusCode, routing::get};
use tidegate_proto::status::{self, Status};
use tokio::net::TcpListener;

use crate::Handle;

/// Opens a port. An error names the address.
pub fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let open = || {
        let listener = std::net::TcpListener::bind(address)?;
        listener.set_nonblocking(true)?;
        TcpListener::from_std(listener)
    };
    open().map_err(|error| {
        io::Error::new(error.kind(), format!("cannot listen on {address}: {error}"))
    })
}

pub(crate) async fn serve(listener: TcpListener, handle: Handle) -> io::Result<()> {
    axum::serve(listener, Router::new().route(status::PATH, get(status)).with_state(handle)).await
}

async fn status(State(handle): State<Handle>) -> Result<Json<Status>, StatusCode> {
    handle.status().await.map(Json).ok_or(StatusCode::SERVICE_UNAVAILABLE)
}
