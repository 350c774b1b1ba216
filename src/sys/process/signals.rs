//! Signal masks and dispositions.

use std::ffi::c_int;
use std::fs::File;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::signal::{
    SaFlags, SigAction, SigEvent, SigHandler, SigSet, SigevNotify, Signal, sigaction,
};
use nix::sys::timer::{Expiration, Timer, TimerSetTimeFlags};
use nix::time::ClockId;
use nix::unistd::gettid;

/// Every signal that a process can block, except those that report its own faults.
pub(crate) fn catchable_signals() -> SigSet {
    use Signal::{SIGBUS, SIGFPE, SIGILL, SIGSEGV};
    let mut signals = SigSet::all();
    for fault in [SIGBUS, SIGSEGV, SIGFPE, SIGILL] {
        signals.remove(fault);
    }
    signals
}

/// Whether the process was started with this signal ignored, as `nohup` does.
pub(crate) fn is_ignored(signal: Signal) -> bool {
    let mut action = MaybeUninit::<libc::sigaction>::zeroed();
    // SAFETY: with no new action the call only fills in `action`, and zero is valid for that too.
    unsafe {
        libc::sigaction(signal as i32, std::ptr::null(), action.as_mut_ptr());
        action.assume_init().sa_sigaction == libc::SIG_IGN
    }
}

/// Whether this signal is blocked and waiting to be delivered.
pub(crate) fn is_pending(signal: Signal) -> bool {
    let mut pending = MaybeUninit::<libc::sigset_t>::zeroed();
    // SAFETY: the first call fills in the set, for which zero is valid too. The second only reads it.
    unsafe {
        libc::sigpending(pending.as_mut_ptr());
        libc::sigismember(pending.as_ptr(), signal as i32) == 1
    }
}

/// Makes the end of a child raise SIGCHLD and leave its status. Neither happens in a process that
/// was started with that signal ignored.
pub(crate) fn notice_children() {
    // SAFETY: the default action runs no code of ours.
    unsafe { libc::signal(libc::SIGCHLD, libc::SIG_DFL) };
}

/// Lets a child start with no signal blocked, whatever this process blocks.
pub(crate) fn unblock_signals(command: &mut Command) -> &mut Command {
    // SAFETY: the closure only sets the signal mask, which is async-signal-safe.
    unsafe { command.pre_exec(|| Ok(SigSet::empty().thread_set_mask()?)) }
}

/// Until it is dropped, makes this thread's blocking calls fail with `EINTR` once a period. That
/// gives a timeout to a call that has none. The thread must not block [`Self::SIGNAL`].
pub(crate) struct Interrupter {
    _timer: Timer,
}

impl Interrupter {
    /// A signal that would otherwise be ignored.
    pub(crate) const SIGNAL: Signal = Signal::SIGURG;

    pub(crate) fn start(period: Duration) -> nix::Result<Self> {
        extern "C" fn do_nothing(_: c_int) {}
        let handler = SigHandler::Handler(do_nothing);
        let action = SigAction::new(handler, SaFlags::empty(), SigSet::empty());
        // SAFETY: a handler that does nothing is async-signal-safe.
        unsafe { sigaction(Self::SIGNAL, &action) }?;
        let event = SigEvent::new(SigevNotify::SigevThreadId {
            signal: Self::SIGNAL,
            thread_id: gettid().as_raw(),
            si_value: 0,
        });
        let mut timer = Timer::new(ClockId::CLOCK_MONOTONIC, event)?;
        timer.set(
            Expiration::Interval(period.into()),
            TimerSetTimeFlags::empty(),
        )?;
        Ok(Self { _timer: timer })
    }
}

/// While `directory` is open, raises SIGIO whenever a name in it is made, removed or changed.
///
/// This is dnotify. A process that has used inotify takes some 20 ms longer to die, and keeps its
/// locks meanwhile.
pub(crate) fn signal_changes(directory: &File) -> io::Result<()> {
    // From <linux/fcntl.h>; the libc crate lacks them.
    const DN_CREATE: u32 = 0x4;
    const DN_DELETE: u32 = 0x8;
    const DN_RENAME: u32 = 0x10;
    const DN_MULTISHOT: u32 = 0x8000_0000;
    let events = DN_CREATE | DN_DELETE | DN_RENAME | DN_MULTISHOT;
    // SAFETY: the descriptor is open, and this command takes a number.
    let result = unsafe { libc::fcntl(directory.as_raw_fd(), libc::F_NOTIFY, events) };
    Ok(Errno::result(result).map(drop)?)
}
