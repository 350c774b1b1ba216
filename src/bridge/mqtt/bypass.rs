//! A connection that carries only offs, for when the link is slow or down.
//!
//! The daemon runs an off ahead of other clients and even in a full house, but never ahead of the
//! same connection's earlier requests.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, Instant};

use super::command;
use super::link::Daemon;
use crate::bridge::{PATIENCE, connect_if_room};
use crate::client::{Session, Socket};
use crate::error::{Error, Result, bail};
use crate::protocol::Incoming;

/// How many offs one connection takes. They fit its buffer, so sending never waits.
const BATCH: usize = 96;
/// More than a plant has lines. Until the first status, any name may be one.
const MAX_WAITING: usize = 16 * 1024;

pub(super) struct Bypass {
    daemon: Daemon,
    /// Whether to say `hello`. In a full house, release 0.1.0 would hang up at it.
    pub greets: bool,
    waiting: BTreeSet<String>,
    /// The connection, and when it is given up.
    open: Option<(Session<Socket>, Instant)>,
    sent: HashMap<u64, String>,
}

impl Bypass {
    pub(super) fn new(daemon: Daemon) -> Self {
        Self {
            daemon,
            greets: true,
            waiting: BTreeSet::new(),
            open: None,
            sent: HashMap::new(),
        }
    }

    pub(super) fn add(&mut self, line: String) {
        if self.waiting.len() < MAX_WAITING {
            self.waiting.insert(line);
        }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.waiting.is_empty() && self.sent.is_empty()
    }

    pub(super) fn carries(&self, line: &str) -> bool {
        self.waiting.contains(line) || self.sent.values().any(|sent| sent == line)
    }

    /// Does what can be done without awaiting a reply, and adds each line that failed to `failures`.
    pub(super) fn advance(&mut self, failures: &mut Vec<(String, Error)>) {
        if let Err(error) = self.take_replies(failures) {
            failures.extend(self.sent.drain().map(|(_, line)| (line, error.clone())));
        }
        if !self.sent.is_empty() {
            return;
        }
        self.open = None;
        let batch = std::iter::from_fn(|| self.waiting.pop_first());
        let batch = Vec::from_iter(batch.take(BATCH));
        if !batch.is_empty()
            && let Err(error) = self.send(&batch)
        {
            self.sent.clear();
            failures.extend(batch.into_iter().map(|line| (line, error.clone())));
        }
    }

    fn send(&mut self, lines: &[String]) -> Result<()> {
        let Some(mut session) = connect_if_room(&self.daemon.socket, self.daemon.access)? else {
            // They wait here until the daemon wakes or ends.
            self.waiting.extend(lines.iter().cloned());
            return Ok(());
        };
        if self.greets {
            session.start(self.daemon.hello(false))?;
        }
        for line in lines {
            let id = session.send(&command::off(line.clone()))?;
            self.sent.insert(id, line.clone());
        }
        self.open = Some((session, Instant::now() + PATIENCE));
        Ok(())
    }

    fn take_replies(&mut self, failures: &mut Vec<(String, Error)>) -> Result<()> {
        while let Some((session, deadline)) = self.open.as_mut().filter(|_| !self.sent.is_empty()) {
            match session.receive(Some(Duration::ZERO), None)? {
                Some(Incoming::Reply { id, outcome }) => {
                    failures.extend(self.sent.remove(&id).zip(outcome.err()));
                }
                Some(Incoming::Notice(_)) => {}
                None if Instant::now() < *deadline => break,
                None => bail!(
                    DaemonLost,
                    "the daemon does not answer, and takes this off only if it wakes";
                    "if it is frozen, kill it and run `dio8255 safe`"
                ),
            }
        }
        Ok(())
    }
}
