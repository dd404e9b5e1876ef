//! Accepts connections and serves them in the protocol that they turn out to speak.

mod chunks;
mod farewell;
mod http1;
mod http2;
mod screen;
mod wire;

use std::{
    future::poll_fn,
    io::{self, Read, Write},
    mem::MaybeUninit,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    pin::Pin,
    sync::Arc,
    task::{Poll, ready},
    time::Duration,
};

use http::StatusCode;
use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};
use tokio::{
    io::{AsyncRead, ReadBuf},
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_rustls::{TlsAcceptor, rustls::ServerConfig};
use tokio_util::sync::CancellationToken;

pub use self::farewell::Farewell;
use self::screen::Refusal;
pub(crate) use self::wire::Wire;
use crate::{Request, Response, caller::Peer, limits, stream::Stream};

/// How long a stop waits for the request of a connection that has just been opened.
const LAST_CALL: Duration = Duration::from_secs(1);

/// Answers requests.
pub trait Handler: Send + Sync + 'static {
    /// Answers one request. The future is dropped if the caller leaves.
    fn handle(&self, request: Request) -> impl Future<Output = Response> + Send;
}

/// A port that takes HTTP/1 and HTTP/2.
pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    tls: Option<TlsAcceptor>,
    farewell: Farewell,
}

impl Listener {
    /// Opens the port. `[::]` takes IPv4 too, or only that on a kernel without IPv6. An error names
    /// the address.
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        Self::open(address).or_else(|error| {
            match address.ip() == Ipv6Addr::UNSPECIFIED && error.kind() != io::ErrorKind::AddrInUse
            {
                true => Self::open((Ipv4Addr::UNSPECIFIED, address.port()).into()),
                false => Err(error),
            }
        })
    }

    fn open(address: SocketAddr) -> io::Result<Self> {
        let open = || {
            let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
            if address.is_ipv6() {
                socket.set_only_v6(false)?;
            }
            // Accepted sockets inherit these, which saves system calls on each of them.
            socket.set_tcp_nodelay(true)?;
            socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(60)))?;
            socket.set_reuse_address(true)?;
            socket.set_nonblocking(true)?;
            socket.bind(&address.into())?;
            socket.listen(u16::MAX.into())?;
            let socket = TcpListener::from_std(socket.into())?;
            Ok(Self {
                address: socket.local_addr()?,
                socket,
                tls: None,
                farewell: Farewell::default(),
            })
        };
        open().map_err(|error: io::Error| {
            io::Error::new(error.kind(), format!("cannot listen on {address}: {error}"))
        })
    }

    /// Serves TLS in place of plain text.
    pub fn with_tls(self, config: Arc<ServerConfig>) -> Self {
        Self { tls: Some(config.into()), ..self }
    }

    /// Asks callers to reconnect once `farewell` has begun.
    pub fn with_farewell(self, farewell: Farewell) -> Self {
        Self { farewell, ..self }
    }

    /// The address, with the port that the system chose if it was 0.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The bare socket, for another server.
    pub fn into_socket(self) -> TcpListener {
        self.socket
    }

    /// Serves until `stop`, then closes the port and returns once every request and tunnel has
    /// ended. Dropping the future cuts them off.
    pub async fn serve<H: Handler>(self, handler: Arc<H>, stop: CancellationToken) {
        let Self { socket, address, tls, farewell } = self;
        let limit = limits::connections();
        let mut connections = JoinSet::new();
        let connection = |(tcp, peer)| {
            let peer = Peer::new(peer, tls.is_some(), farewell.clone());
            serve(tcp, peer, tls.clone(), handler.clone(), stop.child_token())
        };
        let mut stopped = std::pin::pin!(stop.cancelled());
        let mut failing = false;
        loop {
            let accepted = tokio::select! {
                biased;
                () = &mut stopped => break,
                Some(_) = connections.join_next() => continue,
                accepted = socket.accept() => accepted,
            };
            match accepted {
                Ok((tcp, _)) if connections.len() >= limit => turn_away(&tcp),
                Ok(accepted) => {
                    failing = false;
                    connections.spawn(connection(accepted));
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    if !std::mem::replace(&mut failing, true) {
                        tracing::warn!("cannot accept connections on {address} for now: {error}");
                    }
                    sleep(Duration::from_millis(10)).await;
                }
            }
        }
        // Closing the port would reset the connections that the kernel has already accepted.
        if let Ok(socket) = socket.into_std() {
            let backlog = std::iter::from_fn(|| socket.accept().ok()).take(limit);
            for (tcp, peer) in backlog {
                if let Ok(tcp) = tcp.set_nonblocking(true).and_then(|()| TcpStream::from_std(tcp)) {
                    connections.spawn(connection((tcp, peer)));
                }
            }
        }
        while connections.join_next().await.is_some() {}
    }
}

/// Answers without a task, since there is no room for the connection to stay.
fn turn_away(tcp: &TcpStream) {
    const FULL: Refusal = Refusal {
        status: StatusCode::SERVICE_UNAVAILABLE,
        label: "overloaded",
        text: "too many connections",
    };
    let socket = SockRef::from(tcp);
    _ = (&*socket).read(&mut [0; 8192]);
    _ = (&*socket).write(FULL.reply().as_bytes());
}

async fn serve<H: Handler>(
    tcp: TcpStream,
    peer: Arc<Peer>,
    tls: Option<TlsAcceptor>,
    handler: Arc<H>,
    stop: CancellationToken,
) {
    let opening = async {
        let mut stream = match tls {
            Some(tls) => Stream::tls(Box::pin(tls.accept(tcp)).await?),
            None => Stream::plain(tcp),
        };
        let is_http2 = starts_with_preface(&mut stream).await?;
        io::Result::Ok((stream, is_http2))
    };
    let last_call = async {
        stop.cancelled().await;
        sleep(LAST_CALL).await;
    };
    let (stream, is_http2) = tokio::select! {
        biased;
        opened = timeout(limits::HEAD_TIME, opening) => match opened {
            Ok(Ok(opened)) => opened,
            _ => return,
        },
        () = last_call => return,
    };
    match is_http2 {
        true => {
            let farewell = peer.farewell.clone();
            tokio::select! {
                () = Box::pin(farewell.see_off(stop.clone())) => {}
                () = Box::pin(http2::serve(stream, peer, handler, stop)) => {}
            }
        }
        false => http1::serve(stream, peer, handler, stop).await,
    }
}

/// Reads just enough to tell HTTP/2 from HTTP/1, and puts it back.
async fn starts_with_preface(stream: &mut Stream) -> io::Result<bool> {
    const PREFACE: &[u8] = b"PRI * HTTP/2.0";
    let mut start = Vec::new();
    while start.len() < PREFACE.len() && PREFACE.starts_with(&start) {
        poll_fn(|cx| {
            let mut space = [MaybeUninit::uninit(); 4096];
            let mut read = ReadBuf::uninit(&mut space);
            ready!(Pin::new(&mut *stream).poll_read(cx, &mut read))?;
            start.extend_from_slice(read.filled());
            Poll::Ready(match read.filled() {
                [] => Err(io::Error::from(io::ErrorKind::UnexpectedEof)),
                _ => Ok(()),
            })
        })
        .await?;
    }
    let is_http2 = start.starts_with(PREFACE);
    stream.put_back(start.into());
    Ok(is_http2)
}
