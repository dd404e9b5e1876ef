//! Sends a body down an HTTP/2 stream, no faster than the peer reads it.

use std::{
    future::poll_fn,
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use h2::{Reason, SendStream};
use http_body::{Body, Frame};

/// A body that can tidy up what it has received while nobody reads it.
pub(crate) trait Gather {
    fn gather(&mut self, cx: &mut Context<'_>);
}

/// Returns when the body is sent or either side has given up. A broken body resets the stream.
pub(crate) async fn pipe<B>(body: &mut B, mut sink: SendStream<Bytes>, on_progress: impl Fn())
where
    B: Body<Data = Bytes> + Gather + Unpin,
{
    loop {
        let next = poll_fn(|cx| match sink.poll_reset(cx) {
            Poll::Ready(_) => Poll::Ready(Some(Err(()))),
            Poll::Pending => Pin::new(&mut *body).poll_frame(cx).map_err(drop),
        });
        let data = match next.await.map(|frame| frame.map(Frame::into_data)) {
            None => return drop(sink.send_data(Bytes::new(), true)),
            Some(Err(())) => return sink.send_reset(Reason::INTERNAL_ERROR),
            Some(Ok(Err(other))) => {
                return drop(sink.send_trailers(other.into_trailers().unwrap_or_default()));
            }
            Some(Ok(Ok(data))) => data,
        };
        sink.reserve_capacity(data.len());
        while !data.is_empty() && sink.capacity() == 0 {
            let room = poll_fn(|cx| {
                let room = sink.poll_capacity(cx);
                if room.is_pending() {
                    body.gather(cx);
                }
                room
            });
            let Some(Ok(_)) = room.await else { return };
        }
        on_progress();
        let is_last = body.is_end_stream();
        if sink.send_data(data, is_last).is_err() || is_last {
            return;
        }
    }
}
