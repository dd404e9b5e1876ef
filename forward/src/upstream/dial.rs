//! Opens connections.

use std::{fmt, io, net::SocketAddr, time::Duration};

use rustix::io::Errno;
use socket2::{SockRef, TcpKeepalive};
use tokio::{
    net::{TcpStream, lookup_host},
    time::{Instant, timeout},
};
use tokio_rustls::{TlsConnector, rustls::pki_types::ServerName};

use crate::{Error, stream::Stream};

pub(super) struct Dialer {
    pub(super) place: Place,
    pub(super) tls: Option<(TlsConnector, ServerName<'static>)>,
    limit: Duration,
}

pub(super) enum Place {
    Near(SocketAddr),
    /// It is looked up for each connection.
    Named(String, u16),
}

impl Dialer {
    pub(super) fn new(address: SocketAddr, limit: Duration) -> Self {
        Self { place: Place::Near(address), tls: None, limit }
    }

    pub(super) fn by_name(host: &str, port: u16, limit: Duration) -> Self {
        Self { place: Place::Named(host.to_owned(), port), tls: None, limit }
    }

    pub(super) async fn dial(&self) -> Result<Stream, Error> {
        self.open().await.map_err(|error| match Errno::from_io_error(&error) {
            Some(Errno::MFILE | Errno::NFILE | Errno::ADDRNOTAVAIL) => Error::Overloaded,
            _ => Error::Connect(error.to_string().into()),
        })
    }

    async fn open(&self) -> io::Result<Stream> {
        match &self.place {
            Place::Near(address) => self.prepare(self.connect(*address).await?).await,
            Place::Named(host, port) => {
                let open = async { self.prepare(self.connect_to_any(host, *port).await?).await };
                Box::pin(timeout(self.limit, open)).await?
            }
        }
    }

    async fn prepare(&self, tcp: TcpStream) -> io::Result<Stream> {
        tcp.set_nodelay(true)?;
        // Finds a peer on another machine that has vanished in the middle of a request.
        if !matches!(self.place, Place::Near(address) if address.ip().is_loopback()) {
            let period = Duration::from_secs(5);
            let keepalive = TcpKeepalive::new().with_time(period).with_interval(period);
            SockRef::from(&tcp).set_tcp_keepalive(&keepalive)?;
        }
        Ok(match &self.tls {
            Some((connector, name)) => {
                Stream::tls(Box::pin(connector.connect(name.clone(), tcp)).await?)
            }
            None => Stream::plain(tcp),
        })
    }

    /// An address that hangs leaves time for the next.
    async fn connect_to_any(&self, host: &str, port: u16) -> io::Result<TcpStream> {
        let addresses: Vec<_> = lookup_host((host, port)).await?.collect();
        let patience = self.limit / addresses.len().clamp(1, 4) as u32;
        let mut failure = io::Error::other("the name has no address that can be reached");
        for address in addresses {
            match timeout(patience, TcpStream::connect(address)).await {
                Ok(Ok(tcp)) => return Ok(tcp),
                // IPv6, on a machine that has it switched off.
                Ok(Err(error)) if error.kind() == io::ErrorKind::AddrNotAvailable => {}
                Ok(Err(error)) => failure = error,
                Err(elapsed) => failure = elapsed.into(),
            }
        }
        Err(failure)
    }

    /// A full backlog drops the SYN, and the kernel would wait a whole second to repeat it.
    async fn connect(&self, address: SocketAddr) -> io::Result<TcpStream> {
        let (started, mut patience) = (Instant::now(), Duration::from_millis(50));
        loop {
            match timeout(patience, TcpStream::connect(address)).await {
                // A port that nobody listens on can be picked as our own end, and connect to itself.
                Ok(Ok(tcp)) if tcp.local_addr().is_ok_and(|own| own == address) => {
                    return Err(io::ErrorKind::ConnectionRefused.into());
                }
                Ok(connected) => return connected,
                Err(elapsed) if started.elapsed() >= self.limit => return Err(elapsed.into()),
                Err(_) => patience = patience.mul_f32(1.4),
            }
        }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Near(address) => address.fmt(f),
            Self::Named(host, port) => write!(f, "{host}:{port}"),
        }
    }
}
