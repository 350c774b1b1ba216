//! Pairs requests with replies, over any [`Transport`].

use std::marker::PhantomData;
use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use serde::de::DeserializeOwned;

use super::backlog::Backlog;
use super::socket::Socket;
use crate::error::{Result, bail};
use crate::rpc::protocol::wire::Body;
use crate::rpc::protocol::{Incoming, Method, Transport};

/// Stands for a request that was sent, and knows the type of its reply.
#[derive(Debug)]
pub(crate) struct PendingCall<R> {
    /// The id that the reply will carry.
    pub id: u64,
    reply: PhantomData<R>,
}

impl<R: DeserializeOwned> PendingCall<R> {
    /// Decodes the outcome that came with this call's id.
    pub(crate) fn decode_reply(self, outcome: Result<Body>) -> Result<R> {
        outcome?.parse()
    }
}

/// A conversation with the daemon or with an engine in this process.
#[derive(Debug)]
pub(crate) struct Session<S = Box<dyn Transport>> {
    transport: S,
    last_id: u64,
    /// What arrived while a call waited for its own reply.
    deferred: Backlog,
}

impl<S: Transport> Session<S> {
    pub(crate) fn new(transport: S) -> Self {
        Self {
            transport,
            last_id: 0,
            deferred: Backlog::default(),
        }
    }

    fn next_call<R>(&mut self) -> PendingCall<R> {
        self.last_id += 1;
        PendingCall {
            id: self.last_id,
            reply: PhantomData,
        }
    }

    /// Starts a request without waiting.
    pub(crate) fn start<M: Method>(&mut self, method: M) -> Result<PendingCall<M::Reply>> {
        let call = self.next_call();
        self.transport.send(call.id, &method.into())?;
        Ok(call)
    }

    /// Starts a request of which only success or failure matters, and returns its id.
    #[cfg(any(feature = "panel", feature = "modbus", feature = "mqtt"))]
    pub(crate) fn send(&mut self, request: &crate::rpc::protocol::Request) -> Result<u64> {
        let PendingCall::<()> { id, .. } = self.next_call();
        self.transport.send(id, request).map(|()| id)
    }

    /// The next reply or notification, or `None` once `timeout` has passed or `wake` is readable.
    pub(crate) fn receive(
        &mut self,
        timeout: Option<Duration>,
        wake: Option<BorrowedFd<'_>>,
    ) -> Result<Option<Incoming>> {
        match self.deferred.pop() {
            Some(message) => Ok(Some(message)),
            None => self.transport.receive(timeout, wake),
        }
    }

    /// Like [`Self::receive`], but keeps the message for later.
    pub(crate) fn defer_next(
        &mut self,
        timeout: Option<Duration>,
        wake: Option<BorrowedFd<'_>>,
    ) -> Result<()> {
        if let Some(message) = self.transport.receive(timeout, wake)? {
            self.deferred.push(message);
        }
        Ok(())
    }

    /// A message that arrived while a call waited for its own reply.
    pub(crate) fn deferred(&mut self) -> Option<Incoming> {
        self.deferred.pop()
    }

    /// Sends a request and waits for its result. Other messages stay for [`Self::receive`].
    pub(crate) fn call<M: Method>(&mut self, method: M) -> Result<M::Reply> {
        self.call_within(method, None)
    }

    /// Like [`Self::call`], but fails if the daemon has not answered within `timeout`.
    pub(crate) fn call_within<M: Method>(
        &mut self,
        method: M,
        timeout: Option<Duration>,
    ) -> Result<M::Reply> {
        let call = self.start(method)?;
        self.result(call, timeout)
    }

    /// Waits for the result of a request that was sent.
    fn result<R: DeserializeOwned>(
        &mut self,
        call: PendingCall<R>,
        timeout: Option<Duration>,
    ) -> Result<R> {
        let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        loop {
            let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            match self.transport.receive(left, None)? {
                Some(Incoming::Reply { id, outcome }) if id == call.id => {
                    return call.decode_reply(outcome);
                }
                Some(other) => self.deferred.push(other),
                None if left == Some(Duration::ZERO) => bail!(
                    DaemonLost,
                    "the daemon does not answer";
                    "if it stays unresponsive, kill it and run `dio8255 safe`"
                ),
                None => {}
            }
        }
    }
}

impl Session<Socket> {
    pub(super) fn socket(&mut self) -> &mut Socket {
        &mut self.transport
    }

    /// Calls a method by its name, which this release need not know.
    pub(super) fn call_by_name(
        &mut self,
        method: &str,
        params: &serde_json::Value,
    ) -> Result<serde_json::Value> {
        let call = self.next_call();
        self.transport.send_by_name(call.id, method, params)?;
        self.result(call, None)
    }
}
