//! The queue for log lines, so that a stalled log reader cannot delay a timer or keep a lock held.
//!
//! A process that runs timers starts a [`LogWriter`], whose thread writes the lines. Any other
//! process writes them itself: at once, or when [`Postponed`] is dropped.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use log::Level;

use crate::error::{Error, Result};
use crate::sys::process::{give_up_raw_io, spawn_helper};

/// Lines beyond this many waiting bytes are dropped, and counted.
const MAX_QUEUE: usize = 1 << 20;
/// After a write the thread pauses this long, so that a busy daemon seldom has to wake it.
const WRITE_PAUSE: Duration = Duration::from_millis(5);
/// How long a process that ends waits for its last lines to be written.
const FLUSH_TIMEOUT: Duration = Duration::from_millis(500);

const SYSTEM_LOG: &str = "/dev/log";
/// Messages for the system log beyond this many are dropped, and counted.
const MAX_MESSAGES: usize = 16 * 1024;
/// How long to wait for a stalled system log. The C library's `syslog` would wait forever, and the
/// calling script would never reach its turn-off.
const SYSTEM_LOG_TIMEOUT: Duration = Duration::from_millis(250);

/// The log output that has not been written yet, and the state of the thread that writes it.
struct Queue {
    bytes: Vec<u8>,
    /// The messages for the system log.
    messages: Vec<String>,
    dropped: u64,
    has_writer: bool,
    writer_asleep: bool,
    postponed: bool,
    /// Whether the process is exiting, in which case the writer must not pause.
    flushing: bool,
    /// `None` unless [`keep_copies`] has been called.
    copies: Option<Vec<(Level, String)>>,
}

static QUEUE: Mutex<Queue> = Mutex::new(Queue {
    bytes: Vec::new(),
    messages: Vec::new(),
    dropped: 0,
    has_writer: false,
    writer_asleep: true,
    postponed: false,
    flushing: false,
    copies: None,
});
static CHANGED: Condvar = Condvar::new();

impl Queue {
    fn is_empty(&self) -> bool {
        self.bytes.is_empty() && self.messages.is_empty()
    }
}

fn queue() -> MutexGuard<'static, Queue> {
    QUEUE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Wakes the writer thread. Without one, writes the queued lines unless logging is postponed.
fn dispatch(mut queue: MutexGuard<'_, Queue>) {
    if queue.is_empty() {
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
        let messages = std::mem::take(&mut queue.messages);
        drop(queue);
        deliver(&messages, SYSTEM_LOG.as_ref());
        // There is nowhere to report a failure to write the log.
        let _ = io::stderr().write_all(&bytes);
    }
}

/// Queues a message for the system log, in the form that the C library's `syslog` gives it. The
/// receiver adds the time.
pub(crate) fn send_to_system_log(level: Level, text: &dyn std::fmt::Display) {
    let severity = match level {
        Level::Error => libc::LOG_ERR,
        Level::Warn => libc::LOG_WARNING,
        _ => libc::LOG_INFO,
    };
    let (priority, pid) = (libc::LOG_DAEMON | severity, std::process::id());
    let message = format!("<{priority}>dio8255[{pid}]: {text}");
    let mut queue = queue();
    if queue.messages.len() < MAX_MESSAGES {
        queue.messages.push(message);
    } else {
        queue.dropped += 1;
    }
    dispatch(queue);
}

/// Sends messages to the system log's socket. A machine need not have one, so a failure is no
/// error.
fn deliver(messages: &[String], path: &Path) {
    let send = || {
        let (socket, start) = (UnixDatagram::unbound()?, Instant::now());
        socket.connect(path)?;
        messages.iter().try_for_each(|message| {
            // Once no time is left, this fails and ends the loop.
            socket.set_write_timeout(Some(SYSTEM_LOG_TIMEOUT.saturating_sub(start.elapsed())))?;
            socket.send(message.as_bytes()).map(drop)
        })
    };
    if !messages.is_empty() {
        let _: io::Result<()> = send();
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
        dispatch(queue);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// While this exists, logging never blocks, even in a process that has no [`LogWriter`].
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
        dispatch(queue);
    }
}

/// The thread that empties the queue. Dropping this gives it a moment to finish.
pub(crate) struct LogWriter(());

impl LogWriter {
    pub(crate) fn to_stderr() -> Result<Self> {
        // Write to a duplicate descriptor. A stalled write to `Stderr` would hold its lock and
        // block the other threads.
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
                    let messages = take(&mut bytes);
                    let _ = sink.write_all(&bytes);
                    deliver(&messages, SYSTEM_LOG.as_ref());
                    drop(CHANGED.wait_timeout_while(self::queue(), WRITE_PAUSE, |q| !q.flushing));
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
        let waited = CHANGED.wait_timeout_while(queue, FLUSH_TIMEOUT, |queue| !queue.writer_asleep);
        waited.unwrap_or_else(PoisonError::into_inner).0.flushing = false;
    }
}

fn failed(cause: io::Error) -> Error {
    Error::io("start the log", cause)
}

/// Waits for lines, and swaps them into `bytes`. Returns the messages for the system log.
fn take(bytes: &mut Vec<u8>) -> Vec<String> {
    let mut queue = queue();
    while queue.is_empty() {
        queue.writer_asleep = true;
        CHANGED.notify_all();
        queue = CHANGED.wait(queue).unwrap_or_else(PoisonError::into_inner);
    }
    bytes.clear();
    std::mem::swap(bytes, &mut queue.bytes);
    let messages = std::mem::take(&mut queue.messages);
    let dropped = std::mem::take(&mut queue.dropped);
    drop(queue);
    if dropped > 0 {
        log::warn!("{dropped} log lines were dropped, since the log was not read in time");
    }
    messages
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_or_stalled_system_log_does_not_block() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("log");
        let messages = Vec::from_iter((0..MAX_MESSAGES).map(|number| number.to_string()));
        deliver(&messages, &path);

        let stalled = UnixDatagram::bind(&path).unwrap();
        deliver(&messages, &path);
        let mut first = [0; 8];
        assert_eq!(stalled.recv(&mut first).unwrap(), 1);
        assert_eq!(first[0], b'0');
    }
}
