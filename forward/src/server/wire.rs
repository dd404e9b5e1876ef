//! A caller's HTTP/1 connection, as hyper gets to see it.
//!
//! Reads pass the [`Screen`]. Writes are joined by what hyper cannot send: informational replies,
//! and trailers that were not announced.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker, ready},
};

use bytes::{Buf, BytesMut};
use http::{HeaderMap, StatusCode};
use parking_lot::{Mutex, MutexGuard};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::Instant,
};

use super::screen::{Refusal, Screen};
use crate::{Body, Timer, limits::HEAD_SIZE, stream::Stream, timeouts::BodyTimers};

/// How hyper ends a chunked body.
const LAST_CHUNK: &[u8] = b"0\r\n\r\n";
/// Informational replies beyond this are dropped while the caller is not reading.
const OUTBOX_SIZE: usize = 64 << 10;

/// A handle to the connection, shared by hyper, the current request and the connection's task.
#[derive(Clone)]
pub(crate) struct Wire(Arc<Mutex<State>>);

pub(crate) struct State {
    /// `None` once the connection's task has taken it back.
    pub(super) stream: Option<Stream>,
    pub(super) screen: Screen,
    pub(super) phase: Phase,
    /// When the phase began, or a byte last moved in a reply.
    pub(super) since: Instant,
    /// Bytes that hyper has not got yet. The first `admitted` have passed the screen.
    pub(super) held: BytesMut,
    admitted: usize,
    /// Whether hyper is waiting on the socket, and so would notice a close.
    pub(super) is_listening: bool,
    pub(crate) informed: Option<Instant>,
    pub(super) refusal: Option<Refusal>,
    pub(super) expired: Option<Timer>,
    /// A 101 whose tunnel starts when hyper is done.
    pub(super) upgrade: Option<Body>,
    outbox: BytesMut,
    /// How many of hyper's next bytes the outbox stands in for.
    replaced: usize,
    /// Whether hyper may have buffered something since the last flush.
    pub(super) unflushed: bool,
    awaits_flush: bool,
    task: Waker,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Phase {
    Idle,
    Head,
    Handling,
    /// `written` is set once hyper has the whole reply.
    Replying {
        timers: BodyTimers,
        written: bool,
        ends_by_close: bool,
    },
}

impl Wire {
    pub(super) fn new(stream: Stream, task: Waker) -> Self {
        Self(Arc::new(Mutex::new(State {
            stream: Some(stream),
            screen: Screen::default(),
            phase: Phase::Head,
            since: Instant::now(),
            held: BytesMut::new(),
            admitted: 0,
            is_listening: false,
            informed: None,
            refusal: None,
            expired: None,
            upgrade: None,
            outbox: BytesMut::new(),
            replaced: 0,
            unflushed: false,
            awaits_flush: false,
            task,
        })))
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock()
    }
}

impl State {
    pub(super) fn enter(&mut self, phase: Phase) {
        (self.phase, self.since) = (phase, Instant::now());
    }

    pub(crate) fn inform(&mut self, status: StatusCode, headers: &HeaderMap) {
        if matches!(self.phase, Phase::Handling) && self.outbox.len() < OUTBOX_SIZE {
            let reason = status.canonical_reason().unwrap_or_default();
            self.post(&format!("HTTP/1.1 {} {reason}", status.as_str()), headers);
            self.informed = Some(Instant::now());
            self.task.wake_by_ref();
        }
    }

    /// Puts `trailers` in place of the last chunk, which must be the next thing that hyper writes.
    pub(super) fn end_with(&mut self, trailers: &HeaderMap) {
        self.post("0", trailers);
        self.replaced = LAST_CHUNK.len();
    }

    /// Ready once all that hyper was given has been written. Only for the connection's own task.
    pub(super) fn poll_flushed(&mut self) -> Poll<()> {
        self.awaits_flush = self.unflushed;
        if self.unflushed { Poll::Pending } else { Poll::Ready(()) }
    }

    fn post(&mut self, first_line: &str, fields: &HeaderMap) {
        self.outbox.extend_from_slice(first_line.as_bytes());
        for (name, value) in fields {
            for part in [b"\r\n", name.as_str().as_bytes(), b": ", value.as_bytes()] {
                self.outbox.extend_from_slice(part);
            }
        }
        self.outbox.extend_from_slice(b"\r\n\r\n");
    }

    fn poll_read(&mut self, cx: &mut Context<'_>, out: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let start = out.filled().len();
        self.is_listening = false;
        loop {
            self.reopen();
            if self.admitted == 0 && !self.held.is_empty() {
                let verdict = self.screen.admit(&mut self.held);
                self.admitted = self.obey(verdict)?;
            }
            if self.admitted > 0 {
                let count = self.admitted.min(out.remaining());
                out.put_slice(&self.held.split_to(count));
                self.admitted -= count;
                if self.held.is_empty() {
                    self.held = BytesMut::new();
                }
                return Poll::Ready(Ok(()));
            }
            if self.held.len() > HEAD_SIZE {
                // Pipelined requests wait here. The end of the current reply wakes the task.
                return Poll::Pending;
            }

            // Mostly a whole request arrives at once, and is screened where it lands.
            if attached(&mut self.stream)?.poll_read(cx, out)?.is_pending() {
                self.is_listening = true;
                return Poll::Pending;
            }
            let read = &mut out.filled_mut()[start..];
            if read.is_empty() {
                return Poll::Ready(Ok(()));
            }
            let verdict = if self.held.is_empty() { self.screen.admit(read) } else { Ok(0) };
            let passed = verdict.unwrap_or(0);
            self.held.extend_from_slice(&read[passed..]);
            out.set_filled(start + passed);
            self.obey(verdict)?;
            match self.phase {
                Phase::Idle if passed == 0 => self.enter(Phase::Head),
                Phase::Replying { .. } => self.since = Instant::now(),
                _ => {}
            }
            if passed > 0 {
                return Poll::Ready(Ok(()));
            }
        }
    }

    fn obey(&mut self, verdict: Result<usize, Refusal>) -> io::Result<usize> {
        verdict.map_err(|refusal| {
            self.refusal = Some(refusal);
            io::Error::new(io::ErrorKind::InvalidData, refusal.text)
        })
    }

    /// Moves on to the next request, once both the current one and its reply are through.
    fn reopen(&mut self) -> bool {
        let is_replied = matches!(self.phase, Phase::Replying { written: true, .. });
        let reopened =
            is_replied && !self.unflushed && self.upgrade.is_none() && self.screen.reopen();
        if reopened {
            self.phase = if self.held.trim_ascii().is_empty() { Phase::Idle } else { Phase::Head };
        }
        reopened
    }

    fn poll_write(
        &mut self,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if self.replaced > 0 {
            let count = self.replaced.min(slices.iter().map(|slice| slice.len()).sum());
            self.replaced -= count;
            return Poll::Ready(Ok(count));
        }
        ready!(self.poll_outbox(cx))?;
        let count = ready!(attached(&mut self.stream)?.poll_write_vectored(cx, slices))?;
        self.since = Instant::now();
        Poll::Ready(Ok(count))
    }

    /// hyper calls this only when its own buffer is empty.
    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_outbox(cx))?;
        ready!(attached(&mut self.stream)?.poll_flush(cx))?;
        self.unflushed = false;
        if std::mem::take(&mut self.awaits_flush) | (self.reopen() && !self.held.is_empty()) {
            cx.waker().wake_by_ref();
        }
        Poll::Ready(Ok(()))
    }

    fn poll_outbox(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.outbox.is_empty() {
            match ready!(attached(&mut self.stream)?.poll_write(cx, &self.outbox))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => self.outbox.advance(count),
            }
        }
        Poll::Ready(Ok(()))
    }
}

fn attached(stream: &mut Option<Stream>) -> io::Result<Pin<&mut Stream>> {
    stream.as_mut().map(Pin::new).ok_or_else(|| io::ErrorKind::NotConnected.into())
}

impl AsyncRead for Wire {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.lock().poll_read(cx, out)
    }
}

impl AsyncWrite for Wire {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.lock().poll_write(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.lock().poll_write(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.lock().poll_flush(cx)
    }

    /// The connection's task closes the stream, after hyper is done.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
