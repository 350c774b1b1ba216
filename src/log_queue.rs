//! Where log lines go, so that a stalled reader can delay no timer and park no lock.
//!
//! A process that keeps time starts a [`LogWriter`], whose thread writes the lines. Any other
//! writes them itself: at once or, while they are [`Postponed`], afterwards.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use log::Level;

use crate::error::{Error, Result};
use crate::sys::process::{give_up_raw_io, spawn_helper};

/// Lines beyond this many waiting bytes are dropped, and counted.
const MAX_QUEUE: usize = 1 << 20;
/// After a write the thread rests this long, so that a busy daemon seldom has to wake it.
const REST: Duration = Duration::from_millis(5);
/// How long a process that ends waits for its last lines to be written.
const FLUSH_TIME: Duration = Duration::from_millis(500);

struct Queue {
    bytes: Vec<u8>,
    dropped: u64,
    has_writer: bool,
    writer_asleep: bool,
    postponed: bool,
    /// Whether the process is ending, so that the writer must not rest.
    flushing: bool,
    /// `None` unless [`keep_copies`] has been called.
    copies: Option<Vec<(Level, String)>>,
}

static QUEUE: Mutex<Queue> = Mutex::new(Queue {
    bytes: Vec::new(),
    dropped: 0,
    has_writer: false,
    writer_asleep: true,
    postponed: false,
    flushing: false,
    copies: None,
});
static CHANGED: Condvar = Condvar::new();

fn queue() -> MutexGuard<'static, Queue> {
    QUEUE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Gets the waiting lines on their way.
fn pass_on(mut queue: MutexGuard<'_, Queue>) {
    if queue.bytes.is_empty() {
        return;
    }
    if queue.has_writer {
        let asleep = std::mem::take(&mut queue.writer_asleep);
        drop(queue);
        if asleep {
            CHANGED.notify_all();
        }
    } else if !queue.postponed {
        let bytes = std::mem::take(&mut queue.bytes);
        drop(queue);
        // A log that cannot be written has nowhere to say so.
        let _ = io::stderr().write_all(&bytes);
    }
}

/// From now on, keeps a copy of each message for [`take_copies`]. A temporary daemon passes them
/// on to its commands, whose users would otherwise miss its warnings.
pub(crate) fn keep_copies() {
    queue().copies.get_or_insert_default();
}

/// The logger calls this for each message.
pub(crate) fn copy(level: Level, text: &dyn std::fmt::Display) {
    if let Some(copies) = &mut queue().copies {
        copies.push((level, text.to_string()));
    }
}

pub(crate) fn take_copies() -> Vec<(Level, String)> {
    queue()
        .copies
        .as_mut()
        .map(std::mem::take)
        .unwrap_or_default()
}

/// The logger's target. Each write is one whole line.
pub(crate) struct LogQueue;

impl Write for LogQueue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut queue = queue();
        if queue.bytes.len() + line.len() > MAX_QUEUE {
            queue.dropped += 1;
        } else {
            queue.bytes.extend_from_slice(line);
        }
        pass_on(queue);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// While this lives, logging never waits, even in a process that has no [`LogWriter`].
pub(crate) struct Postponed(());

impl Postponed {
    pub(crate) fn new() -> Self {
        queue().postponed = true;
        Self(())
    }
}

impl Drop for Postponed {
    fn drop(&mut self) {
        let mut queue = queue();
        queue.postponed = false;
        pass_on(queue);
    }
}

/// The thread that empties the queue. Dropping this gives it a moment to finish.
pub(crate) struct LogWriter(());

impl LogWriter {
    pub(crate) fn to_stderr() -> Result<Self> {
        // Not `Stderr` itself, whose lock a stalled write would keep from the other threads.
        let stderr = io::stderr().as_fd().try_clone_to_owned();
        Self::to(File::from(stderr.map_err(failed)?))
    }

    /// Starts the thread, unless the process has it already.
    pub(crate) fn to(mut sink: impl Write + Send + 'static) -> Result<Self> {
        let mut queue = queue();
        if !queue.has_writer {
            let work = move || {
                give_up_raw_io();
                let mut bytes = Vec::new();
                loop {
                    take(&mut bytes);
                    let _ = sink.write_all(&bytes);
                    drop(CHANGED.wait_timeout_while(self::queue(), REST, |q| !q.flushing));
                }
            };
            spawn_helper("log", work).map_err(failed)?;
            queue.has_writer = true;
        }
        Ok(Self(()))
    }
}

impl Drop for LogWriter {
    fn drop(&mut self) {
        let mut queue = queue();
        queue.flushing = true;
        CHANGED.notify_all();
        let waited = CHANGED.wait_timeout_while(queue, FLUSH_TIME, |queue| !queue.writer_asleep);
        waited.unwrap_or_else(PoisonError::into_inner).0.flushing = false;
    }
}

fn failed(cause: io::Error) -> Error {
    Error::io("start the log", cause)
}

/// Waits for lines, and swaps them into `bytes`.
fn take(bytes: &mut Vec<u8>) {
    let mut queue = queue();
    while queue.bytes.is_empty() {
        queue.writer_asleep = true;
        CHANGED.notify_all();
        queue = CHANGED.wait(queue).unwrap_or_else(PoisonError::into_inner);
    }
    bytes.clear();
    std::mem::swap(bytes, &mut queue.bytes);
    let dropped = std::mem::take(&mut queue.dropped);
    drop(queue);
    if dropped > 0 {
        log::warn!("{dropped} log lines were dropped, since the log was not read in time");
    }
}
