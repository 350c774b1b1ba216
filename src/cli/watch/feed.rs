//! Delivers the notifications of a watch in order, until it times out or its connection fails.

use std::time::{Duration, Instant};

use crate::cli::signals::{Signals, Wake};
use crate::error::Error;
use crate::rpc::client::Session;
use crate::rpc::protocol::{Incoming, Notice};

/// Why a watch ends before its `--count`.
pub(super) enum End {
    TimedOut,
    Woken(Wake),
    Failed(Error),
}

impl From<Error> for End {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// The source of a watch's notifications.
pub(super) struct Feed {
    session: Session,
    deadline: Option<Instant>,
    /// A failure that occurred while a command was running. It is reported after the notifications
    /// that arrived before it.
    failure: Option<Error>,
}

impl Feed {
    pub(super) fn new(session: Session, timeout: Option<Duration>) -> Self {
        Self {
            session,
            deadline: timeout.map(|timeout| Instant::now() + timeout),
            failure: None,
        }
    }

    fn time_left(&self) -> Option<Duration> {
        let deadline = self.deadline?;
        Some(deadline.saturating_duration_since(Instant::now()))
    }

    /// Returns the next notification that arrived while a command was running.
    pub(super) fn next_queued(&mut self) -> Option<Notice> {
        std::iter::from_fn(|| self.session.deferred()).find_map(|message| match message {
            Incoming::Notice(notice) => Some(notice),
            Incoming::Reply { .. } => None,
        })
    }

    pub(super) fn next(&mut self, signals: &Signals) -> Result<Notice, End> {
        if let Some(notice) = self.next_queued() {
            return Ok(notice);
        } else if let Some(error) = self.failure.take() {
            return Err(error.into());
        }
        loop {
            let left = self.time_left();
            if left == Some(Duration::ZERO) {
                return Err(End::TimedOut);
            }
            match self.session.receive(left, signals.fd())? {
                Some(Incoming::Notice(notice)) => return Ok(notice),
                Some(Incoming::Reply { .. }) => {}
                None => match signals.take() {
                    None | Some(Wake::Child) => {}
                    Some(wake) => return Err(End::Woken(wake)),
                },
            }
        }
    }

    /// Waits for a signal or a notification, and queues the notification. This keeps the daemon
    /// from ever waiting for this process while a command runs, even when it hands the watch over
    /// to another daemon.
    pub(super) fn queue_or_wake(&mut self, signals: &Signals) -> Option<Wake> {
        let left = self.time_left();
        if self.failure.is_some() || left == Some(Duration::ZERO) {
            return signals.wait(None);
        }
        self.failure = self.session.defer_next(left, signals.fd()).err();
        signals.take()
    }
}
