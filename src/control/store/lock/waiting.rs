//! Waits for a lock that another process holds, and kills that process if it blocks a turn-off.
//!
//! Stealing the lock would not be safe: once the holder ran again, it would finish its write from
//! an outdated view of the port. Killing is safe, because the state file survives a kill at any
//! instant.

use std::fs::File;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::signal::SigSet;

use super::byte_lock::{self, Holder, Use};
use crate::error::{Error, Result, bail, error};
use crate::sys::process::{Interrupter, Process, catchable_signals};

/// How often a waiter checks who holds the lock. Time is measured in checks, so that time during
/// which the waiter itself did not run does not count against the holder.
const CHECK_PERIOD: Duration = Duration::from_millis(100);
/// The lock is normally held for microseconds. After 3 s, a turn-off has waited long enough.
const CHECKS_BEFORE_KILL: u32 = 30;
/// After 10 s, the waiter gives up and names the holder.
const CHECKS_BEFORE_ERROR: u32 = 100;
/// How long a killed process may take to end. The kernel may have a VFIO card to reset.
const EXIT_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) fn failed(cause: Errno) -> Error {
    Error::io("take the run directory's lock", cause)
}

/// Locks a byte for this process. The caller has blocked the signals, and `usual` is its earlier
/// signal mask. Signals that `usual` allows are delivered during the wait, but never once the byte
/// is locked.
pub(super) fn take(
    file: &File,
    byte: u32,
    is_turn_off: impl Fn() -> bool,
    usual: &SigSet,
) -> Result<()> {
    let try_now = || byte_lock::set(file, byte, Use::Exclusive);
    match try_now() {
        Err(Errno::EAGAIN | Errno::EACCES) => {}
        taken => return taken.map_err(failed),
    }
    let interrupter = Interrupter::start(CHECK_PERIOD);
    let mut blocked = catchable_signals();
    blocked.remove(Interrupter::SIGNAL);
    let (mut last_holder, mut checks) = (None, 0);
    loop {
        blocked.thread_set_mask().map_err(failed)?;
        let taken = match interrupter {
            Ok(_) => byte_lock::wait_for(file, byte),
            // Poll instead. A turn-off must get through even if this user cannot create another
            // timer.
            Err(_) => {
                std::thread::sleep(CHECK_PERIOD);
                try_now()
            }
        };
        match taken {
            Err(Errno::EINTR | Errno::EAGAIN | Errno::EACCES) => {}
            taken => return taken.map_err(failed),
        }
        usual.thread_set_mask().map_err(failed)?;
        let holder = byte_lock::holder(file, byte);
        checks = if holder == last_holder { checks + 1 } else { 1 };
        last_holder = holder;
        match holder {
            // If the kill fails, keep waiting: a stopped holder may still be continued.
            Some(holder) if checks == CHECKS_BEFORE_KILL && is_turn_off() => _ = kill(holder),
            Some(holder) if checks >= CHECKS_BEFORE_ERROR => return Err(blocked_by(holder)),
            _ => {}
        }
    }
}

/// Kills a lock holder that is not responding, and waits for it to exit.
pub(super) fn kill(holder: Holder) -> Result<()> {
    let Holder::Process(pid) = holder else {
        return Err(blocked_by(holder));
    };
    let process = Process::open(pid);
    if process.kill().is_err() {
        bail!(
            Owned,
            "process {pid} holds the cards and is not responding, and you may not kill it";
            "run this as root"
        );
    }
    process.wait_for_end(EXIT_TIMEOUT);
    log::warn!("killed process {pid}, which held the cards and was not responding");
    Ok(())
}

fn blocked_by(holder: Holder) -> Error {
    match holder {
        Holder::Process(pid) => error!(
            Owned,
            "process {pid} holds the run directory's lock and is not responding";
            "continue it or kill it, or run `dio8255 safe`, which kills it and turns the outputs off"
        ),
        Holder::Nameless => error!(
            Owned,
            "a process that cannot be seen from here holds the run directory's lock and is not \
             responding";
            "find it with `sudo lslocks` outside any container, and continue it or kill it"
        ),
    }
}
