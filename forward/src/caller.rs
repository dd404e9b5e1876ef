//! The way back to whoever sent a request.

use std::{net::SocketAddr, sync::Arc};

use bytes::Bytes;
use h2::server::SendResponse;
use http::{HeaderMap, HeaderValue, StatusCode};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::server::{Farewell, Wire};

/// The far end of an accepted connection.
#[derive(Debug)]
pub(crate) struct Peer {
    pub(crate) address: SocketAddr,
    /// The IP address, formatted once for all of the connection's requests.
    pub(crate) ip: HeaderValue,
    pub(crate) tls: bool,
    pub(crate) farewell: Farewell,
}

/// Takes the informational replies that come before the final one.
#[derive(Clone)]
pub(crate) enum Caller {
    /// A request of our own, or an HTTP/1.0 caller, who would take any reply for the final one.
    Deaf,
    Http1(Wire),
    Http2(Arc<Mutex<Responder>>),
}

pub(crate) struct Responder {
    pub(crate) stream: SendResponse<Bytes>,
    pub(crate) informed: Option<Instant>,
}

impl Peer {
    pub(crate) fn new(address: SocketAddr, tls: bool, farewell: Farewell) -> Arc<Self> {
        let address = SocketAddr::new(address.ip().to_canonical(), address.port());
        let ip = address.ip().to_string().try_into().expect("an IP address is plain ASCII");
        Arc::new(Self { address, ip, tls, farewell })
    }
}

impl Caller {
    pub(crate) fn inform(&self, status: StatusCode, mut headers: HeaderMap) {
        crate::headers::strip(&mut headers, false);
        match self {
            Self::Deaf => {}
            Self::Http1(wire) => wire.lock().inform(status, &headers),
            Self::Http2(respond) => {
                let mut response = http::Response::new(());
                (*response.status_mut(), *response.headers_mut()) = (status, headers);
                // A caller who has left is noticed by the stream's own task.
                let mut respond = respond.lock();
                _ = respond.stream.send_informational(response);
                respond.informed = Some(Instant::now());
            }
        }
    }

    /// When the latest informational reply came.
    pub(crate) fn informed(&self) -> Option<Instant> {
        match self {
            Self::Deaf => None,
            Self::Http1(wire) => wire.lock().informed,
            Self::Http2(respond) => respond.lock().informed,
        }
    }
}
