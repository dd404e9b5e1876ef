//! One streaming HTTP hop, for HTTP/1, HTTP/2 and upgraded connections.
//!
//! A [`Listener`] hands each [`Request`] to a [`Handler`]. The handler waits in a [`Queue`] for a
//! slot, passes the request to an [`Upstream`], and ties the slot to the reply's [`Body`].

mod body;
mod caller;
mod error;
mod headers;
mod ignored;
mod inbox;
pub mod limits;
mod lines;
pub mod logs;
mod meter;
pub mod metrics;
mod pipe;
mod queue;
mod request;
pub mod runtime;
mod server;
mod stream;
mod timeouts;
pub mod trail;
pub mod trust;
mod tunnel;
mod upload;
mod upstream;

pub use self::{
    body::{Body, Ending},
    error::Error,
    ignored::Ignored,
    lines::Lines,
    meter::{Load, Meter, Metered},
    queue::{Permit, Queue, Slots, Ticket},
    request::Request,
    server::{Farewell, Handler, Listener},
    timeouts::{Timeouts, Timer},
    upstream::{Outside, Upstream},
};

/// A reply on its way to the caller.
pub type Response = http::Response<Body>;

/// A plain-text reply.
pub fn text(status: http::StatusCode, text: impl Into<bytes::Bytes>) -> Response {
    use http::{HeaderValue, header};

    let mut response = Response::new(Body::from(text.into()));
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}
