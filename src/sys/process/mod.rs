//! Scheduling, signals, descriptors and other processes, where nix has no safe wrapper.

mod other;
mod signals;

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::RawFd;
use std::sync::mpsc::{self, Receiver};
use std::thread::{self, JoinHandle};

use caps::{CapSet, Capability::CAP_SYS_RAWIO};
use nix::sys::signal::SigmaskHow;
use nix::unistd::{ForkResult, Pid, geteuid};

pub(crate) use other::Process;
pub(crate) use signals::{
    Interrupter, catchable_signals, is_ignored, is_pending, notice_children, signal_changes,
    unblock_signals,
};

/// Gives this thread a `SCHED_FIFO` priority, or with `None` the normal policy.
pub(crate) fn set_priority(priority: Option<u8>) -> io::Result<()> {
    let policy = priority.map_or(libc::SCHED_OTHER, |_| libc::SCHED_FIFO);
    // SAFETY: `sched_param` is plain integers, for which zero is valid.
    let mut param: libc::sched_param = unsafe { MaybeUninit::zeroed().assume_init() };
    param.sched_priority = priority.unwrap_or(0).into();
    // SAFETY: the pointer is to a live value, which the call only reads.
    match unsafe { libc::sched_setscheduler(0, policy, &param) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Gives this thread real-time priority until dropped, if that is permitted and the thread has the
/// normal scheduling policy.
pub(crate) struct Boost(bool);

impl Boost {
    pub(crate) fn new() -> Self {
        // SAFETY: the call takes no pointer and changes nothing.
        let normal = unsafe { libc::sched_getscheduler(0) } == libc::SCHED_OTHER;
        Self(normal && set_priority(Some(99)).is_ok())
    }
}

impl Drop for Boost {
    fn drop(&mut self) {
        if self.0 {
            // Lowering one's own priority needs no privilege.
            let _ = set_priority(None);
        }
    }
}

/// Starts a thread with a small stack, which never takes a signal that is meant for the process.
pub(crate) fn spawn_helper(
    name: &str,
    work: impl FnOnce() + Send + 'static,
) -> io::Result<JoinHandle<()>> {
    spawn_helper_with_stack(name, 128 << 10, work)
}

/// Runs slow work in a thread, and then calls `done`. The result is ready to receive by then.
pub(crate) fn run_in_background<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
    done: impl FnOnce() + Send + 'static,
) -> io::Result<Receiver<T>> {
    // The TOML parser recurses as deep as a file nests.
    const STACK: usize = 1 << 20;
    let (sender, receiver) = mpsc::channel();
    spawn_helper_with_stack(name, STACK, move || {
        // At the daemon's real-time priority, this work would starve the event loop.
        let _ = set_priority(None);
        give_up_raw_io();
        // The send fails harmlessly if the receiver has stopped waiting.
        let _ = sender.send(work());
        done();
    })?;
    Ok(receiver)
}

fn spawn_helper_with_stack(
    name: &str,
    stack: usize,
    work: impl FnOnce() + Send + 'static,
) -> io::Result<JoinHandle<()>> {
    // The thread inherits the mask.
    let mask = catchable_signals().thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
    let builder = thread::Builder::new().name(name.into());
    let started = builder.stack_size(stack).spawn(work);
    mask.thread_set_mask()?;
    started
}

/// Permanently drops CAP_SYS_RAWIO, which gives access to every port, in this thread. It does
/// nothing for root, which could regain the access anyway.
pub(crate) fn give_up_raw_io() {
    if geteuid().is_root() {
        return;
    }
    let sets = [CapSet::Effective, CapSet::Inheritable, CapSet::Permitted];
    let drop_from = |set| caps::drop(None, set, CAP_SYS_RAWIO);
    if let Err(cause) = sets.into_iter().try_for_each(drop_from) {
        log::warn!("cannot give up CAP_SYS_RAWIO: {cause}");
    }
}

/// Splits the process in two. It returns the child's pid, and in the child `None`. The caller must
/// not have started a thread.
pub(crate) fn fork() -> io::Result<Option<Pid>> {
    // SAFETY: with one thread, the child inherits no lock that another thread holds.
    Ok(match unsafe { nix::unistd::fork() }? {
        ForkResult::Parent { child } => Some(child),
        ForkResult::Child => None,
    })
}

/// Closes the inherited descriptors, except the three standard streams.
pub(crate) fn close_inherited() -> io::Result<()> {
    let names = std::fs::read_dir("/proc/self/fd")?;
    let numbers = names.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    for number in numbers.filter(|&number| number > 2).collect::<Vec<RawFd>>() {
        // SAFETY: all that this program opens is close-on-exec, so no value of ours owns a
        // descriptor that lacks the flag.
        unsafe {
            if libc::fcntl(number, libc::F_GETFD) == 0 {
                libc::close(number);
            }
        }
    }
    Ok(())
}
