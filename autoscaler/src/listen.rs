//! The autoscaler's ports.

use std::{io, net::SocketAddr, time::Duration};

use axum::{
    Router,
    middleware::{Next, from_fn},
};
use http::StatusCode;
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tidegate_forward::Listener;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::{sleep, timeout},
};

/// Connections on one of the autoscaler's ports. More wait in the kernel.
const CONNECTIONS: usize = 4096;
/// For a handshake, and for a request from its head to its answer.
pub(crate) const TIME_LIMIT: Duration = Duration::from_secs(30);
/// Go's clients keep an idle connection for 90 s, and have to be the ones that close it.
const KEEP_ALIVE: Duration = Duration::from_secs(120);

pub(crate) fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    Listener::bind(address).map(Listener::into_socket)
}

/// Serves one connection, with the time limits that `axum::serve` lacks.
pub(crate) async fn serve_http(stream: impl AsyncRead + AsyncWrite + Unpin, routes: Router) {
    let routes = routes.layer(from_fn(async |request, next: Next| {
        timeout(TIME_LIMIT, next.run(request)).await.map_err(|_| StatusCode::REQUEST_TIMEOUT)
    }));
    let mut server = http1::Builder::new();
    server.timer(TokioTimer::new()).header_read_timeout(KEEP_ALIVE);
    _ = server.serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes)).await;
}

/// Runs `serve` on each connection, for ever.
pub(crate) async fn serve_each<Serving>(listener: TcpListener, serve: impl Fn(TcpStream) -> Serving)
where
    Serving: Future<Output = ()> + Send + 'static,
{
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            Some(_) = connections.join_next() => {}
            accepted = listener.accept(), if connections.len() < CONNECTIONS => match accepted {
                Ok((stream, _)) => _ = connections.spawn(serve(stream)),
                // Most likely there is no descriptor to spare, for now.
                Err(_) => sleep(Duration::from_millis(100)).await,
            }
        }
    }
}
