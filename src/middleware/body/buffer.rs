//! The part of a body that has been recorded, as its recorder and its client share it.

use std::task::{Context, Poll, Waker};

use bytes::Bytes;

use super::frames::Remainder;

/// The most that is copied for a client at once.
const PLAYBACK_CHUNK: usize = 64 << 10;

pub(super) struct Buffer<R> {
    recorded: Recorded,
    /// How much of it the client may have. A client that knows the length takes the last byte
    /// for the end, so that is released only once the body is stored.
    released: usize,
    played: usize,
    /// Set when recording has stopped.
    remainder: Option<Remainder<R>>,
    client: Option<Waker>,
    /// Set while the recorder waits for the client to catch up.
    recorder: Option<Waker>,
    has_reader: bool,
}

/// Most bodies are one frame, which needs no copy.
enum Recorded {
    OneFrame(Bytes),
    Joined(Vec<u8>),
}

/// What a client gets from the buffer.
pub(super) enum Next<R> {
    Data(Bytes),
    Remainder(Remainder<R>),
}

impl<R> Buffer<R> {
    pub(super) fn new() -> Self {
        Self {
            recorded: Recorded::OneFrame(Bytes::new()),
            released: 0,
            played: 0,
            remainder: None,
            client: None,
            recorder: None,
            has_reader: true,
        }
    }

    pub(super) fn append(&mut self, data: &Bytes) {
        match &mut self.recorded {
            Recorded::OneFrame(first) if first.is_empty() => *first = data.clone(),
            Recorded::OneFrame(first) => {
                self.recorded = Recorded::Joined([&first[..], data].concat())
            }
            Recorded::Joined(joined) => joined.extend_from_slice(data),
        }
    }

    /// Lets the client have all that is recorded.
    pub(super) fn release(&mut self) {
        self.released = self.bytes().len();
        wake(&mut self.client);
    }

    /// Ready once the client has had all that is released, or is not going to ask for it.
    pub(super) fn poll_caught_up(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if !self.has_reader || self.played >= self.released {
            return Poll::Ready(());
        }
        self.recorder = Some(cx.waker().clone());
        Poll::Pending
    }

    pub(super) fn expect_no_reader(&mut self) {
        self.has_reader = false;
        wake(&mut self.recorder);
    }

    /// Takes the recording out. The client gets no more until [`Self::stop`].
    pub(super) fn take(&mut self) -> Bytes {
        self.released = 0;
        match std::mem::replace(&mut self.recorded, Recorded::OneFrame(Bytes::new())) {
            Recorded::OneFrame(bytes) => bytes,
            Recorded::Joined(joined) => joined.into(),
        }
    }

    /// Leaves the client what it hasn't had of the recording, which was taken out, and then `remainder`.
    pub(super) fn stop(&mut self, recorded: Bytes, mut remainder: Remainder<R>) {
        if self.played < recorded.len() {
            remainder.frames.push_front(Ok(http_body::Frame::data(recorded.slice(self.played..))));
        }
        self.remainder = Some(remainder);
        wake(&mut self.client);
    }

    pub(super) fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Next<R>> {
        if let Some(remainder) = self.remainder.take() {
            return Poll::Ready(Next::Remainder(remainder));
        }
        let (start, end) = (self.played, self.released.min(self.played + PLAYBACK_CHUNK));
        if start >= end {
            self.client = Some(cx.waker().clone());
            return Poll::Pending;
        }
        self.played = end;
        wake(&mut self.recorder);
        Poll::Ready(Next::Data(Bytes::copy_from_slice(&self.bytes()[start..end])))
    }

    pub(super) fn bytes(&self) -> &[u8] {
        match &self.recorded {
            Recorded::OneFrame(bytes) => bytes,
            Recorded::Joined(joined) => joined,
        }
    }
}

fn wake(waiting: &mut Option<Waker>) {
    if let Some(waker) = waiting.take() {
        waker.wake();
    }
}
