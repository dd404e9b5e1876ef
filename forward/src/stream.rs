//! A connection's bytes, with or without TLS.

use std::{
    io::{self, IoSlice},
    mem::MaybeUninit,
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use bytes::{Buf, Bytes};
use futures_util::FutureExt;
use socket2::SockRef;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, Interest, ReadBuf},
    net::TcpStream,
    time::timeout,
};
use tokio_rustls::TlsStream;

/// hyper doubles a buffer whenever a read fills it. Past 64 KiB that gains little speed, and the
/// allocator is slow to reuse such buffers.
const READ_SIZE: u64 = (64 << 10) - 1;
/// A head and a body up to this size are written as one piece.
const JOIN_SIZE: usize = 2048;

/// A connection, onto which bytes that were read too early can be put back.
pub(crate) struct Stream {
    unread: Bytes,
    transport: Transport,
}

enum Transport {
    Plain(TcpStream),
    Tls(Box<TlsStream<TcpStream>>),
}

/// Calls a method of whichever transport there is.
macro_rules! delegate {
    ($stream:expr, $method:ident($($argument:expr),*)) => {
        match &mut $stream.transport {
            Transport::Plain(plain) => Pin::new(plain).$method($($argument),*),
            Transport::Tls(tls) => Pin::new(tls).$method($($argument),*),
        }
    };
}

impl Stream {
    pub(crate) fn plain(tcp: TcpStream) -> Self {
        Self { unread: Bytes::new(), transport: Transport::Plain(tcp) }
    }

    pub(crate) fn tls(tls: impl Into<TlsStream<TcpStream>>) -> Self {
        Self { unread: Bytes::new(), transport: Transport::Tls(Box::new(tls.into())) }
    }

    pub(crate) fn is_tls(&self) -> bool {
        matches!(self.transport, Transport::Tls(_))
    }

    pub(crate) fn put_back(&mut self, bytes: Bytes) {
        self.unread = match self.unread.is_empty() {
            true => bytes,
            false => [&bytes[..], &self.unread].concat().into(),
        };
    }

    /// Whether the runtime has seen the peer close, even behind bytes that nobody has read.
    pub(crate) fn peer_has_closed(&self) -> bool {
        let ready = self.tcp().ready(Interest::READABLE).now_or_never();
        ready.is_some_and(|ready| ready.is_ok_and(|ready| ready.is_read_closed()))
    }

    /// Asks the kernel whether the peer has sent nothing, not even its close.
    pub(crate) fn is_silent(&self) -> bool {
        let peeked = SockRef::from(self.tcp()).peek(&mut [MaybeUninit::uninit()]);
        peeked.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
    }

    /// Makes the coming close a reset, which no peer takes for the end of a message.
    pub(crate) fn reset_on_close(&self) {
        _ = SockRef::from(self.tcp()).set_linger(Some(Duration::ZERO));
    }

    /// Closes gently. With bytes unread a close is a reset, and the peer could lose what it was sent.
    pub(crate) async fn linger(&mut self, patience: Duration) -> io::Result<()> {
        timeout(patience, self.shutdown()).await??;
        let mut discarded = vec![0; 16 << 10];
        while timeout(patience, self.read(&mut discarded)).await?? > 0 {}
        Ok(())
    }

    fn tcp(&self) -> &TcpStream {
        match &self.transport {
            Transport::Plain(tcp) => tcp,
            Transport::Tls(tls) => tls.get_ref().0,
        }
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.unread.is_empty() {
            return match &mut self.transport {
                Transport::Plain(tcp) => Pin::new(&mut tcp.take(READ_SIZE)).poll_read(cx, out),
                Transport::Tls(tls) => Pin::new(&mut tls.take(READ_SIZE)).poll_read(cx, out),
            };
        }
        let count = self.unread.len().min(out.remaining());
        out.put_slice(&self.unread[..count]);
        self.unread.advance(count);
        if self.unread.is_empty() {
            self.unread = Bytes::new();
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        delegate!(self, poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        // `send` skips the kernel's file layer, which saves more than a small copy costs.
        match slices {
            [only] => delegate!(self, poll_write(cx, only)),
            [head, body] if head.len() + body.len() <= JOIN_SIZE => {
                let mut space = [MaybeUninit::uninit(); JOIN_SIZE];
                let mut joined = ReadBuf::uninit(&mut space);
                joined.put_slice(head);
                joined.put_slice(body);
                delegate!(self, poll_write(cx, joined.filled()))
            }
            _ => delegate!(self, poll_write_vectored(cx, slices)),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        delegate!(self, poll_flush(cx))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        delegate!(self, poll_shutdown(cx))
    }
}
