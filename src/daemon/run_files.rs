//! Notices when the daemon's files are removed, and recreates them. Without them, commands could
//! not reach the daemon, and would drive the cards at the same time as it does.

use std::fs::File;
use std::rc::Rc;
use std::time::Duration;

use super::listener::Listener;
use super::timekeeper::Timekeeper;
use crate::control::store::{Beacon, FileId, Lock, RunDir};
use crate::error::Result;
use crate::rpc::protocol::Access;
use crate::sys::process::signal_changes;
use crate::time::{Timestamp, monotonic};

/// How long to wait after a change, so that an `rm -r` can finish. The beacon makes commands wait
/// meanwhile.
const CHECK_DELAY: Duration = Duration::from_millis(100);
/// The polling period where the kernel does not report changes.
const POLL: Duration = Duration::from_secs(1);
/// After this many failures in a row the daemon stops, while the beacon is still making commands
/// wait.
const MAX_FAILURES: u32 = 10;

pub(super) struct RunFiles {
    dir: RunDir,
    lock: Rc<Lock>,
    /// The directory, which raises SIGIO while it is open.
    watched: Option<(File, FileId)>,
    next_check: Option<Timestamp>,
    failures: u32,
    _beacon: Option<Beacon>,
}

impl RunFiles {
    pub(super) fn new(dir: RunDir, lock: Rc<Lock>) -> Self {
        let mut files = Self {
            _beacon: Beacon::light(&dir),
            dir,
            lock,
            watched: None,
            next_check: None,
            failures: 0,
        };
        files.watch();
        files
    }

    fn watch(&mut self) {
        let open = || {
            let directory = File::open(self.dir.path())?;
            signal_changes(&directory)?;
            let id = FileId::of(&directory.metadata()?);
            std::io::Result::Ok((directory, id))
        };
        self.watched = open().ok();
        if self.watched.is_none() {
            self.next_check = Some(monotonic() + POLL);
        }
    }

    pub(super) fn next_check(&self) -> Option<Timestamp> {
        self.next_check
    }

    pub(super) fn check_soon(&mut self) {
        let soon = monotonic() + CHECK_DELAY;
        self.next_check = Some(self.next_check.map_or(soon, |next| next.min(soon)));
    }

    /// Recreates any missing files. An error means that the daemon must stop.
    pub(super) fn check(
        &mut self,
        keeper: &mut Timekeeper,
        listeners: &mut [Listener],
    ) -> Result<()> {
        self.next_check = None;
        match self.restore(keeper, listeners) {
            Ok(()) => self.failures = 0,
            Err(error) if self.failures == MAX_FAILURES => {
                return Err(
                    error.about("the daemon is stopping because it cannot recreate its files")
                );
            }
            Err(_) => {
                self.failures += 1;
                self.check_soon();
            }
        }
        Ok(())
    }

    /// Restores the state file first, because a process that finds the lock file trusts the state
    /// file.
    fn restore(&mut self, keeper: &mut Timekeeper, listeners: &mut [Listener]) -> Result<()> {
        let found = self.dir.path().metadata().ok();
        let id = found.as_ref().map(FileId::of);
        if id.is_none() || id != self.watched.as_ref().map(|(_, id)| *id) {
            self.dir.create_again()?;
            self.watch();
        }
        // Go on even if the disk is full: the daemon can still serve, and keep other processes off
        // the cards.
        if let Err(error) = keeper.engine.restore_files() {
            log::error!("{error}");
        }
        if self.lock.restore()? {
            log::warn!("the lock file was removed and has been recreated");
            keeper.supervisor.ping();
        }
        for listener in listeners {
            if listener.restore()? {
                match listener.endpoint.access {
                    Access::Write => log::warn!("the socket was removed and has been recreated"),
                    Access::Read => {
                        log::warn!("the read-only socket was removed and has been recreated")
                    }
                }
            }
        }
        Ok(())
    }
}
