//! Opens connections.

use std::{io, net::SocketAddr, time::Duration};

use rustix::io::Errno;
use socket2::{SockRef, TcpKeepalive};
use tokio::{
    net::TcpStream,
    time::{Instant, timeout},
};
use tokio_rustls::{TlsConnector, rustls::pki_types::ServerName};

use crate::{Error, stream::Stream};

pub(super) struct Dialer {
    pub(super) address: SocketAddr,
    pub(super) tls: Option<(TlsConnector, ServerName<'static>)>,
    limit: Duration,
}

impl Dialer {
    pub(super) fn new(address: SocketAddr, limit: Duration) -> Self {
        Self { address, tls: None, limit }
    }

    pub(super) async fn dial(&self) -> Result<Stream, Error> {
        self.open().await.map_err(|error| match Errno::from_io_error(&error) {
            Some(Errno::MFILE | Errno::NFILE | Errno::ADDRNOTAVAIL) => Error::Overloaded,
            _ => Error::Connect(error.to_string().into()),
        })
    }

    async fn open(&self) -> io::Result<Stream> {
        let tcp = self.connect().await?;
        tcp.set_nodelay(true)?;
        // Finds a peer on another machine that has vanished in the middle of a request.
        if !self.address.ip().is_loopback() {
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

    /// A full backlog drops the SYN, and the kernel would wait a whole second to repeat it.
    async fn connect(&self) -> io::Result<TcpStream> {
        let (started, mut patience) = (Instant::now(), Duration::from_millis(50));
        loop {
            match timeout(patience, TcpStream::connect(self.address)).await {
                // A port that nobody listens on can be picked as our own end, and connect to itself.
                Ok(Ok(tcp)) if tcp.local_addr().is_ok_and(|own| own == self.address) => {
                    return Err(io::ErrorKind::ConnectionRefused.into());
                }
                Ok(connected) => return connected,
                Err(elapsed) if started.elapsed() >= self.limit => return Err(elapsed.into()),
                Err(_) => patience = patience.mul_f32(1.4),
            }
        }
    }
}
