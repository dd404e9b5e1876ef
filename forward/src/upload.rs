//! A request's body, with its start kept on tape for a second attempt.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use http_body::{Body as _, Frame, SizeHint};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::{Error, body::Source, limits::REPLAY_SIZE, pipe::Gather};

/// Each frame on tape may pin a whole read buffer.
const REPLAY_FRAMES: usize = 64;

/// A request's body. An empty one costs nothing.
#[derive(Clone, Default)]
pub(crate) struct Upload(Option<Arc<Mutex<Tape>>>);

/// One attempt's view of an [`Upload`], from the first byte.
pub(crate) struct Playback {
    upload: Upload,
    attempt: u32,
    position: usize,
}

struct Tape {
    source: Source,
    length: SizeHint,
    /// Every frame read so far, or `None` once one was not kept.
    recorded: Option<Vec<Frame<Bytes>>>,
    frames_read: usize,
    bytes_read: u64,
    recording: bool,
    attempt: u32,
    progress: Option<Instant>,
    /// The server would take more, but the caller has not sent it.
    awaits_caller: bool,
    state: State,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Open,
    Finished,
    Broken,
}

impl Upload {
    pub(crate) fn new(source: Source) -> Self {
        if source.is_end_stream() {
            return Self(None);
        }
        Self(Some(Arc::new(Mutex::new(Tape {
            length: source.size_hint(),
            source,
            recorded: Some(Vec::new()),
            frames_read: 0,
            bytes_read: 0,
            recording: true,
            attempt: 0,
            progress: None,
            awaits_caller: false,
            state: State::Open,
        }))))
    }

    /// Starts an attempt, and cuts off any earlier one.
    pub(crate) fn play(&self) -> Playback {
        let attempt = self.with(0, |tape| {
            tape.attempt += 1;
            tape.attempt
        });
        Playback { upload: self.clone(), attempt, position: 0 }
    }

    /// For the time before the first attempt, which then takes over.
    pub(crate) fn gather_while_queued(&self, cx: &mut Context<'_>) {
        self.with((), |tape| {
            if tape.attempt == 0 {
                tape.source.gather(cx);
            }
        });
    }

    /// Says that no attempt will follow the current one.
    pub(crate) fn stop_recording(&self) {
        self.with((), |tape| tape.recording = false);
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub(crate) fn can_replay(&self) -> bool {
        self.with(true, |tape| tape.recorded.is_some() && tape.state != State::Broken)
    }

    /// Whether the caller has sent all of it.
    pub(crate) fn is_finished(&self) -> bool {
        self.with(true, |tape| tape.state == State::Finished)
    }

    pub(crate) fn is_broken(&self) -> bool {
        self.with(false, |tape| tape.state == State::Broken)
    }

    pub(crate) fn size(&self) -> u64 {
        self.with(0, |tape| tape.bytes_read)
    }

    /// The later of `since` and the time when a frame last moved.
    pub(crate) fn progress(&self, since: Instant) -> Instant {
        self.with(None, |tape| tape.progress).map_or(since, |at| at.max(since))
    }

    /// For how long the server has had nothing to wait for. `None` if that has always been so.
    pub(crate) fn rest(&self) -> Option<Duration> {
        self.with(None, |tape| match tape.awaits_caller {
            true => Some(Duration::ZERO),
            false => tape.progress.map(|at| at.elapsed()),
        })
    }

    fn with<R>(&self, if_empty: R, access: impl FnOnce(&mut Tape) -> R) -> R {
        self.0.as_ref().map_or(if_empty, |tape| access(&mut tape.lock()))
    }
}

impl Tape {
    fn poll_source(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        match self.state {
            State::Open => {}
            State::Finished => return Poll::Ready(None),
            State::Broken => return Poll::Ready(Some(Err(Error::BrokenUpload))),
        }
        let polled = Pin::new(&mut self.source).poll_frame(cx);
        self.awaits_caller = polled.is_pending();
        let frame = match ready!(polled) {
            Some(Ok(frame)) => frame,
            end => {
                self.state = if end.is_none() { State::Finished } else { State::Broken };
                return self.poll_source(cx);
            }
        };
        self.progress = Some(Instant::now());
        self.frames_read += 1;
        self.bytes_read += frame.data_ref().map_or(0, |data| data.len() as u64);
        if frame.is_trailers() || self.source.is_end_stream() {
            self.state = State::Finished;
        }
        let fits = self.bytes_read <= REPLAY_SIZE as u64 && self.frames_read <= REPLAY_FRAMES;
        match &mut self.recorded {
            Some(recorded) if fits && self.recording => recorded.push(copy(&frame)),
            _ => self.recorded = None,
        }
        Poll::Ready(Some(Ok(frame)))
    }
}

fn copy(frame: &Frame<Bytes>) -> Frame<Bytes> {
    match frame.trailers_ref() {
        Some(trailers) => Frame::trailers(trailers.clone()),
        None => Frame::data(frame.data_ref().cloned().unwrap_or_default()),
    }
}

impl Gather for Playback {
    fn gather(&mut self, cx: &mut Context<'_>) {
        self.upload.with((), |tape| tape.source.gather(cx));
    }
}

impl http_body::Body for Playback {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let frame = ready!(self.upload.with(Poll::Ready(None), |tape| {
            if self.attempt == tape.attempt && self.position == tape.frames_read {
                return tape.poll_source(cx);
            }
            let recorded = tape.recorded.as_ref().filter(|_| self.attempt == tape.attempt);
            let frame = recorded.and_then(|frames| frames.get(self.position));
            Poll::Ready(Some(frame.map(copy).ok_or(Error::BrokenUpload)))
        }));
        self.position += usize::from(matches!(frame, Some(Ok(_))));
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        let at_end = |tape: &mut Tape| self.position == tape.frames_read;
        self.upload.with(true, |tape| tape.state == State::Finished && at_end(tape))
    }

    /// Exact only before the first frame, which is when a message is framed.
    fn size_hint(&self) -> SizeHint {
        let length =
            |tape: &mut Tape| if self.position == 0 { tape.length } else { SizeHint::new() };
        self.upload.with(SizeHint::with_exact(0), length)
    }
}

#[cfg(test)]
mod tests {
    use http_body_util::BodyExt;

    use super::*;

    #[tokio::test]
    async fn a_small_body_plays_twice_and_the_first_attempt_is_cut_off() {
        let upload = Upload::new(Bytes::from("body").into());
        let mut abandoned = upload.play();
        for _ in 0..2 {
            assert_eq!(upload.play().collect().await.unwrap().to_bytes(), "body");
            assert!(upload.can_replay());
        }
        assert_eq!(abandoned.frame().await.unwrap().unwrap_err(), Error::BrokenUpload);
    }

    #[tokio::test]
    async fn a_large_body_is_never_replayed_in_part() {
        let upload = Upload::new(Bytes::from(vec![0; REPLAY_SIZE + 1]).into());
        assert!(upload.can_replay());
        upload.play().collect().await.unwrap();
        assert!(!upload.can_replay());
        assert_eq!(upload.play().collect().await.unwrap_err(), Error::BrokenUpload);
    }
}
