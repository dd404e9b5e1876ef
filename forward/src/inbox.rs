//! The receiving half of an HTTP/2 stream.

use std::task::{Context, Poll, ready};

use bytes::{Bytes, BytesMut};
use h2::RecvStream;
use http_body::Frame;

/// `h2` spends some 200 bytes on each unread frame, however small, and closes a connection that has
/// too many. So frames that cannot move on yet are gathered into one buffer. The window stays
/// closed meanwhile, and bounds that.
pub(crate) struct Inbox {
    stream: RecvStream,
    gathered: BytesMut,
}

impl Inbox {
    pub(crate) fn new(stream: RecvStream) -> Self {
        Self { stream, gathered: BytesMut::new() }
    }

    /// An error is left for [`poll_frame`](Self::poll_frame), which meets it again.
    pub(crate) fn gather(&mut self, cx: &mut Context<'_>) {
        while let Poll::Ready(Some(Ok(data))) = self.stream.poll_data(cx) {
            self.gathered.extend_from_slice(&data);
        }
    }

    pub(crate) fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, h2::Error>>> {
        let data = match self.gathered.is_empty() {
            true => ready!(self.stream.poll_data(cx)?),
            false => Some(std::mem::take(&mut self.gathered).freeze()),
        };
        let Some(data) = data else {
            return Poll::Ready(
                ready!(self.stream.poll_trailers(cx)?).map(Frame::trailers).map(Ok),
            );
        };
        self.stream.flow_control().release_capacity(data.len())?;
        Poll::Ready(Some(Ok(Frame::data(data))))
    }

    pub(crate) fn is_end_stream(&self) -> bool {
        self.gathered.is_empty() && self.stream.is_end_stream()
    }
}
