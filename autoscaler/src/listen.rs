//! The autoscaler's ports.

use std::{
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use tokio::{
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::sleep,
};

/// Connections on one of the autoscaler's ports. More wait in the kernel.
const CONNECTIONS: usize = 4096;

/// Opens a port. `[::]` is every IPv4 interface on a kernel without IPv6. An error names the address.
pub fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let open = || {
        let listener = std::net::TcpListener::bind(address).or_else(|error| {
            match address.ip() == Ipv6Addr::UNSPECIFIED && error.kind() != io::ErrorKind::AddrInUse
            {
                true => std::net::TcpListener::bind((Ipv4Addr::UNSPECIFIED, address.port())),
                false => Err(error),
            }
        })?;
        listener.set_nonblocking(true)?;
        TcpListener::from_std(listener)
    };
    open().map_err(|error| {
        io::Error::new(error.kind(), format!("cannot listen on {address}: {error}"))
    })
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
                Ok((stream, _)) => {
                    _ = stream.set_nodelay(true);
                    connections.spawn(serve(stream));
                }
                // Most likely there is no descriptor to spare, for now.
                Err(_) => sleep(Duration::from_millis(100)).await,
            }
        }
    }
}
