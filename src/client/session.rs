//! Pairs requests with replies, over any [`Service`].

use std::collections::VecDeque;
use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use serde::de::DeserializeOwned;

use crate::error::{Result, bail};
use crate::protocol::{Incoming, Request, Service};

/// A conversation with the daemon or with an engine in this process.
#[derive(Debug)]
pub(crate) struct Session<S = Box<dyn Service>> {
    pub(super) service: S,
    last_id: u64,
    /// What arrived while a call waited for its own reply.
    deferred: VecDeque<Incoming>,
}

impl<S: Service> Session<S> {
    pub(crate) fn new(service: S) -> Self {
        Self {
            service,
            last_id: 0,
            deferred: VecDeque::new(),
        }
    }

    pub(super) fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    /// Starts a request without waiting, and returns the id that its reply will carry.
    pub(crate) fn send(&mut self, request: &Request) -> Result<u64> {
        let id = self.next_id();
        self.service.send(id, request).map(|()| id)
    }

    /// The next reply or notice, or `None` once `timeout` has passed or `wake` is readable.
    pub(crate) fn receive(
        &mut self,
        timeout: Option<Duration>,
        wake: Option<BorrowedFd<'_>>,
    ) -> Result<Option<Incoming>> {
        match self.deferred.pop_front() {
            Some(message) => Ok(Some(message)),
            None => self.service.receive(timeout, wake),
        }
    }

    /// A message that arrived while a call waited for its own reply.
    pub(crate) fn deferred(&mut self) -> Option<Incoming> {
        self.deferred.pop_front()
    }

    /// Sends a request and waits for its result. Other messages stay for [`Self::receive`].
    pub(crate) fn call<T: DeserializeOwned>(&mut self, request: &Request) -> Result<T> {
        self.call_within(request, None)
    }

    /// Like [`Self::call`], but takes a daemon that is silent for `patience` as lost.
    pub(crate) fn call_within<T: DeserializeOwned>(
        &mut self,
        request: &Request,
        patience: Option<Duration>,
    ) -> Result<T> {
        let id = self.send(request)?;
        self.result(id, patience)
    }

    /// Waits for the result of a request that was sent.
    pub(crate) fn result<T: DeserializeOwned>(
        &mut self,
        wanted: u64,
        patience: Option<Duration>,
    ) -> Result<T> {
        let deadline = patience.and_then(|patience| Instant::now().checked_add(patience));
        loop {
            let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            match self.service.receive(left, None)? {
                Some(Incoming::Reply { id, outcome }) if id == wanted => return outcome?.parse(),
                Some(other) => self.deferred.push_back(other),
                None if left == Some(Duration::ZERO) => bail!(
                    DaemonLost,
                    "the daemon does not answer";
                    "if it is frozen, kill it and run `dio8255 safe`"
                ),
                None => {}
            }
        }
    }
}
