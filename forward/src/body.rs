//! Bodies as they stream through.

use std::{
    mem,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;

use http_body::{Frame, SizeHint};
use hyper::body::Incoming;

use crate::{
    Error, Timer, error::cause, inbox::Inbox, pipe::Gather, stream::Stream, timeouts::BodyTimers,
    upstream::Lease,
};

/// The body of a reply, or the tunnel that follows a 101.
#[derive(Default)]
pub struct Body {
    source: Source,
    lease: Lease,
    pub(crate) tunnel: Option<Box<Stream>>,
    pub(crate) timers: BodyTimers,
    /// The app may go on reading the request's body after this reply.
    pub(crate) keeps_reading: bool,
    pub(crate) ending: Ending,
    on_end: Option<OnEnd>,
}

type OnEnd = Box<dyn FnOnce(&Ending) + Send>;

/// How a [`Body`] ended.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Ending {
    /// The bytes that were passed on.
    pub size: u64,
    /// Why it was cut short, unless it was the caller who left.
    pub error: Option<Error>,
}

/// Where frames come from, in either direction.
pub(crate) enum Source {
    Full(Bytes),
    Http1(Incoming),
    Http2(Inbox),
}

impl Body {
    pub(crate) fn new(source: Source, lease: Lease) -> Self {
        let mut body = Self::default();
        (body.source, body.lease) = (source, lease);
        body
    }

    /// Calls `on_end` after the last byte or the end of the tunnel, however that comes about.
    /// Whatever it owns, such as a slot, lives until then.
    pub fn on_end(&mut self, on_end: impl FnOnce(&Ending) + Send + 'static) {
        self.on_end = Some(match self.on_end.take() {
            None => Box::new(on_end),
            Some(earlier) => Box::new(move |ending| {
                earlier(ending);
                on_end(ending);
            }),
        });
    }

    pub(crate) fn time_out(&mut self, timer: Timer) {
        self.ending.error = Some(Error::Timeout(timer));
    }
}

impl From<Bytes> for Body {
    fn from(bytes: Bytes) -> Self {
        Self::new(bytes.into(), Lease::None)
    }
}

impl Drop for Body {
    fn drop(&mut self) {
        // The connection is pooled first, so that the request that gets the slot finds it.
        drop((mem::take(&mut self.source), self.tunnel.take()));
        mem::take(&mut self.lease).end();
        if let Some(on_end) = self.on_end.take() {
            on_end(&self.ending);
        }
    }
}

impl http_body::Body for Body {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let Self { source, lease, ending, .. } = self.get_mut();
        let frame = ready!(lease.drive(cx, |cx| Pin::new(&mut *source).poll_frame(cx)));
        match &frame {
            Some(Ok(frame)) => ending.size += frame.data_ref().map_or(0, Bytes::len) as u64,
            Some(Err(error)) => ending.error = Some(error.clone()),
            None => {}
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.source.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.source.size_hint()
    }
}

impl Gather for Body {
    fn gather(&mut self, cx: &mut Context<'_>) {
        self.source.gather(cx);
    }
}

impl Gather for Source {
    fn gather(&mut self, cx: &mut Context<'_>) {
        if let Self::Http2(inbox) = self {
            inbox.gather(cx);
        }
    }
}

impl Default for Source {
    fn default() -> Self {
        Self::Full(Bytes::new())
    }
}

impl From<Bytes> for Source {
    fn from(bytes: Bytes) -> Self {
        Self::Full(bytes)
    }
}

impl http_body::Body for Source {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        match self.get_mut() {
            Self::Full(bytes) if bytes.is_empty() => Poll::Ready(None),
            Self::Full(bytes) => Poll::Ready(Some(Ok(Frame::data(mem::take(bytes))))),
            Self::Http1(body) => {
                Pin::new(body).poll_frame(cx).map_err(|error| Error::BrokenReply(cause(&error)))
            }
            Self::Http2(body) => {
                body.poll_frame(cx).map_err(|error| Error::BrokenReply(cause(&error)))
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Full(bytes) => bytes.is_empty(),
            Self::Http1(body) => body.is_end_stream(),
            Self::Http2(body) => body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Full(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::Http1(body) => body.size_hint(),
            Self::Http2(_) => SizeHint::new(),
        }
    }
}
