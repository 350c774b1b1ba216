//! Waits for a lock that another process has, and kills that process if it is frozen.
//!
//! Taking the lock from under it would not do: once continued, it would finish its write from an
//! outdated view of the port. The record survives a kill at any instant.

use std::fs::File;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::signal::SigSet;
use nix::unistd::Pid;

use super::byte_lock::{self, Use};
use crate::error::{Error, Result, bail};
use crate::sys::process::{Interrupter, Process, catchable_signals};

/// How often a waiter looks at the holder. Time is counted in looks, so a waiter that was itself
/// held up blames nobody.
const LOOK: Duration = Duration::from_millis(100);
/// An access takes microseconds. A holder that has not run for 2 s is frozen.
const IDLE_LOOKS: u32 = 20;
/// After 3 s, an ending has waited long enough even for a holder that runs.
const BUSY_LOOKS: u32 = 30;
/// After 10 s, a holder that cannot be found or killed is reported.
const HOPELESS_LOOKS: u32 = 100;

/// What an access is for.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Urgency {
    Ordinary,
    /// Outputs may have to go off.
    Ending,
}

pub(super) fn failed(cause: Errno) -> Error {
    Error::io("take the run directory's lock", cause)
}

/// Takes a byte for this process. The caller has blocked the signals, and `usual` is its mask
/// from before: those signals get through while it waits, but never once it has the byte.
pub(super) fn take(file: &File, byte: u32, urgency: Urgency, usual: &SigSet) -> Result<()> {
    let try_now = || byte_lock::set_for_process(file, byte, Use::Exclusive);
    match try_now() {
        Err(Errno::EAGAIN | Errno::EACCES) => {}
        taken => return taken.map_err(failed),
    }
    let interrupter = Interrupter::start(LOOK);
    let mut blocked = catchable_signals();
    blocked.remove(Interrupter::SIGNAL);
    let mut suspect = Suspect::default();
    loop {
        blocked.thread_set_mask().map_err(failed)?;
        let taken = match interrupter {
            Ok(_) => byte_lock::wait_for_process(file, byte),
            Err(_) => poll(try_now),
        };
        match taken {
            Err(Errno::EINTR | Errno::EAGAIN | Errno::EACCES) => {}
            taken => return taken.map_err(failed),
        }
        usual.thread_set_mask().map_err(failed)?;
        suspect.look(|likely| byte_lock::find_holder(file, byte, likely), urgency)?;
    }
}

/// Tries until the next look, for a process that may have no more timers.
fn poll(try_now: impl Fn() -> nix::Result<()>) -> nix::Result<()> {
    const TRIES: u32 = 100;
    let mut taken = Err(Errno::EAGAIN);
    for _ in 0..TRIES {
        std::thread::sleep(LOOK / TRIES);
        taken = try_now();
        if taken.is_ok() {
            break;
        }
    }
    taken
}

/// The holder at the last look.
#[derive(Default)]
struct Suspect {
    process: Option<Process>,
    /// For how many looks in a row it has had the lock, and has not run.
    looks: u32,
    idle_looks: u32,
    sleeps: Option<u64>,
}

impl Suspect {
    fn look(&mut self, find: impl Fn(Option<Pid>) -> Option<Pid>, urgency: Urgency) -> Result<()> {
        let last = self.process.as_ref().map(Process::pid);
        let holder = find(last);
        if holder != last {
            *self = Self::default();
            self.process = holder.map(Process::open);
        }
        self.looks += 1;
        let Some(process) = &self.process else {
            if self.looks < HOPELESS_LOOKS {
                return Ok(());
            }
            bail!(
                Owned,
                "a frozen process that this user cannot see holds the run directory's lock";
                "run as root, or find it with `sudo lslocks` and kill it"
            );
        };
        let sleeps = process.sleeps();
        let has_run = std::mem::replace(&mut self.sleeps, sleeps) != sleeps;
        self.idle_looks = match has_run || process.is_running() {
            true => 0,
            false => self.idle_looks + 1,
        };
        let overdue = urgency == Urgency::Ending && self.looks >= BUSY_LOOKS;
        if self.idle_looks < IDLE_LOOKS && !overdue {
            return Ok(());
        }
        let pid = process.pid();
        match process.kill() {
            Ok(()) if process.wait_for_end(LOOK) => {
                log::warn!("killed process {pid}, which was frozen with the run directory's lock");
            }
            _ if self.looks < HOPELESS_LOOKS => {}
            _ => bail!(
                Owned,
                "process {pid} is frozen with the run directory's lock, and cannot be killed";
                "continue it or kill it, as root"
            ),
        }
        Ok(())
    }
}
