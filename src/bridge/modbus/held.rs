//! Offs that cannot even be left in the socket of a frozen daemon: it has no room for another
//! connection, or it has never given the map that names their lines.
//!
//! They are held here for all masters, since theirs may close, and a thread makes them as soon as
//! the daemon wakes. Until then no master's start is sent, so none is undone by an earlier off.

use std::collections::BTreeSet;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

use super::frame::Query;
use crate::bridge::PATIENCE;
use crate::error::{Result, bail};

/// How many different writes may be held.
const MAX_WRITES: usize = 4096;

#[derive(Default)]
pub(super) struct Offs {
    pub lines: BTreeSet<String>,
    /// Writes whose lines are not known yet. Only their zeros count.
    pub writes: Vec<Query>,
}

impl Offs {
    fn is_empty(&self) -> bool {
        self.lines.is_empty() && self.writes.is_empty()
    }
}

#[derive(Default)]
struct State {
    offs: Offs,
    /// Whether the thread has taken some, and has not made them yet.
    in_hand: bool,
}

#[derive(Default)]
pub(super) struct Held {
    state: Mutex<State>,
    changed: Condvar,
}

impl Held {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn add_lines(&self, names: impl Iterator<Item = String>) {
        self.state().offs.lines.extend(names);
        self.changed.notify_all();
    }

    pub(super) fn add_write(&self, write: &Query) {
        // Writes that differ only in what is not zero are the same here.
        let zero_or_one = |values: &Vec<u16>| values.iter().map(|&value| value.min(1)).collect();
        let write = Query {
            values: write.values.as_ref().map(zero_or_one),
            ..*write
        };
        let writes = &mut self.state().offs.writes;
        if writes.len() < MAX_WRITES && !writes.contains(&write) {
            writes.push(write);
        }
        self.changed.notify_all();
    }

    /// Waits until some offs are held, and has `make` carry them out.
    pub(super) fn hand_to(&self, make: impl FnOnce(Offs)) {
        let state = (self.changed).wait_while(self.state(), |state| state.offs.is_empty());
        let mut state = state.unwrap_or_else(PoisonError::into_inner);
        let offs = std::mem::take(&mut state.offs);
        state.in_hand = true;
        drop(state);
        make(offs);
        self.state().in_hand = false;
        self.changed.notify_all();
    }

    /// Returns once no off is held, or fails if the daemon stays silent.
    pub(super) fn await_none(&self) -> Result<()> {
        let any = |state: &mut State| state.in_hand || !state.offs.is_empty();
        let waited = self.changed.wait_timeout_while(self.state(), PATIENCE, any);
        let (_state, wait) = waited.unwrap_or_else(PoisonError::into_inner);
        if wait.timed_out() {
            bail!(
                DaemonLost,
                "the daemon has yet to take earlier offs";
                "if it is frozen, kill it and run `dio8255 safe`"
            );
        }
        Ok(())
    }
}
