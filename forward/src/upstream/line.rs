//! An HTTP/1 connection to a server, as hyper gets to see it.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::{Buf, Bytes};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::stream::Stream;

/// Keeps the record that says whether a failed request may be sent again.
pub(super) struct Line {
    pub(super) stream: Stream,
    pub(super) exchange: Arc<Mutex<Exchange>>,
}

/// The current request's use of a [`Line`].
#[derive(Default)]
pub(super) struct Exchange {
    /// Ask the kernel whether the server has closed, just before the first byte goes out.
    pub(super) look_first: bool,
    /// Sent in place of as many of hyper's first bytes, to restore a target that it cannot hold.
    pub(super) opening: Bytes,
    pub(super) written: usize,
    pub(super) heard: bool,
    /// The latest write did not go through.
    pub(super) blocked: bool,
}

impl Line {
    fn poll_send(
        &mut self,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let mut exchange = self.exchange.lock();
        if std::mem::take(&mut exchange.look_first) && !self.stream.is_silent() {
            return Poll::Ready(Err(io::ErrorKind::ConnectionReset.into()));
        }
        exchange.blocked = true;
        let stream = Pin::new(&mut self.stream);
        let written = ready!(match exchange.opening.is_empty() {
            true => stream.poll_write_vectored(cx, slices),
            false => stream.poll_write(cx, &exchange.opening),
        });
        let count = match written {
            Ok(count) => count,
            // A server may reply and close without reading it all. The read side, which the close
            // wakes, finds that reply or fails in turn.
            Err(_) if exchange.written > 0 => return Poll::Pending,
            Err(error) => return Poll::Ready(Err(error)),
        };
        if !exchange.opening.is_empty() {
            exchange.opening.advance(count);
        }
        exchange.written = exchange.written.saturating_add(count);
        exchange.blocked = false;
        Poll::Ready(Ok(count))
    }
}

impl AsyncRead for Line {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = out.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(cx, out))?;
        self.exchange.lock().heard |= out.filled().len() > before;
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Line {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_send(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.poll_send(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
