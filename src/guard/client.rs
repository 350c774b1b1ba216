//! The guard of a command whose hold is in the daemon.
//!
//! The daemon ends a hold when its client says so or dies, and a frozen client does neither. So
//! this guard only kills its owner, and needs no access to the cards or the lock.

use std::os::fd::BorrowedFd;
use std::time::Duration;

use super::arguments::Arguments;
use super::owner::Guard;
use crate::error::Result;
use crate::protocol::{Incoming, Request, Service};
use crate::store::RunDir;
use crate::time::monotonic;

/// A connection to the daemon. From its first hold on, it has a guard, and feeds it while it waits.
pub(crate) struct Guarded<S> {
    daemon: S,
    dir: RunDir,
    guard: Option<Guard>,
}

impl<S> Guarded<S> {
    pub(crate) fn new(daemon: S, dir: RunDir) -> Self {
        Self {
            daemon,
            dir,
            guard: None,
        }
    }

    pub(crate) fn start_guard(&mut self) -> Result<()> {
        let guard = match self.guard.take() {
            Some(guard) => guard,
            None => Guard::start(Arguments::of_client(&self.dir))?,
        };
        self.guard.insert(guard).feed(monotonic());
        Ok(())
    }
}

impl<S: Service> Service for Guarded<S> {
    fn send(&mut self, id: u64, request: &Request) -> Result<()> {
        if matches!(request, Request::Hold(_)) {
            self.start_guard()?;
        }
        self.daemon.send(id, request)
    }

    fn receive(
        &mut self,
        timeout: Option<Duration>,
        wake: Option<BorrowedFd<'_>>,
    ) -> Result<Option<Incoming>> {
        let Some(guard) = &mut self.guard else {
            return self.daemon.receive(timeout, wake);
        };
        let limit = timeout.map(|timeout| monotonic() + timeout);
        loop {
            guard.feed(monotonic());
            let until = limit.into_iter().chain(guard.next_feed()).min();
            let left = until.map(|until| until - monotonic());
            let message = self.daemon.receive(left, wake)?;
            let woken = until.is_none_or(|until| monotonic() < until);
            if message.is_some() || woken || until == limit {
                return Ok(message);
            }
        }
    }
}

impl<S> Drop for Guarded<S> {
    fn drop(&mut self) {
        self.guard.take().into_iter().for_each(Guard::dismiss);
    }
}
