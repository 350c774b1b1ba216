//! The terminal's threads. The panel's own thread never reads, writes or waits for the terminal, so
//! a blocked terminal cannot hold up its requests.

use std::io::{self, IsTerminal, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use nix::sys::signal::{SigSet, Signal};
use ratatui::backend::CrosstermBackend;
use ratatui::crossterm::event::{self, Event, KeyEvent, KeyEventKind};
use ratatui::crossterm::{cursor, execute, terminal};

use super::state::Shared;
use super::view;
use crate::error::{Error, Result, bail};

/// The shortest time between two frames.
const FRAME: Duration = Duration::from_millis(30);

pub(super) enum Input {
    Key(KeyEvent, Instant),
    /// A signal arrived, or the terminal was closed.
    End,
}

/// Sends input to the panel's thread, and wakes it.
#[derive(Clone)]
struct InputSender(mpsc::Sender<Input>, Arc<UnixStream>);

impl InputSender {
    fn send(&self, input: Input) {
        // Both fail only once the panel has ended.
        let _ = self.0.send(input);
        let _ = (&*self.1).write_all(&[0]);
    }
}

/// The terminal in raw mode. Its file descriptor is readable while input is waiting.
pub(super) struct Terminal {
    inputs: mpsc::Receiver<Input>,
    wake_reader: UnixStream,
    repaint: mpsc::SyncSender<()>,
    painter: JoinHandle<()>,
}

pub(super) fn check() -> Result<()> {
    if !io::stdin().is_terminal() || !io::stdout().is_terminal() {
        bail!(
            Usage,
            "the panel needs a terminal";
            "in a script use `dio8255 status` or `dio8255 watch`"
        );
    }
    Ok(())
}

impl Terminal {
    pub(super) fn open(state: &Shared) -> Result<Self> {
        Self::start(state.clone()).map_err(|cause| {
            restore();
            Error::io("use the terminal", cause)
        })
    }

    fn start(state: Shared) -> io::Result<Self> {
        let (wake_reader, wake_writer) = UnixStream::pair()?;
        wake_reader.set_nonblocking(true)?;
        let (channel, inputs) = mpsc::channel();
        let sender = InputSender(channel, Arc::new(wake_writer));
        let signals = ending_signals();
        signals.thread_block()?;
        terminal::enable_raw_mode()?;
        // With bracketed paste, pasted text arrives as one event, and not as key presses that could
        // arm the panel and toggle outputs.
        execute!(
            io::stdout(),
            terminal::EnterAlternateScreen,
            event::EnableBracketedPaste
        )?;
        let (repaint, requests) = mpsc::sync_channel(1);
        let (keys, screen) = (sender.clone(), sender.clone());
        thread::Builder::new().spawn(move || {
            let _ = signals.wait();
            sender.send(Input::End);
        })?;
        thread::Builder::new().spawn(move || read_keys(&keys))?;
        let painter = thread::Builder::new().spawn(move || {
            if paint(&state, &requests).is_err() {
                screen.send(Input::End);
            }
        })?;
        Ok(Self {
            inputs,
            wake_reader,
            repaint,
            painter,
        })
    }

    /// Returns up to 16 of the waiting inputs, without blocking.
    pub(super) fn take(&self) -> Vec<Input> {
        let count = (&self.wake_reader).read(&mut [0; 16]).unwrap_or(0);
        self.inputs.try_iter().take(count).collect()
    }

    pub(super) fn repaint(&self) {
        // If the channel is full, a repaint is already pending.
        let _ = self.repaint.try_send(());
    }

    /// Restores the terminal to its original state.
    pub(super) fn close(self) {
        drop(self.repaint);
        let _ = self.painter.join();
        restore();
    }
}

impl AsFd for Terminal {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.wake_reader.as_fd()
    }
}

/// The signals that would end or stop the process with a pulse running.
fn ending_signals() -> SigSet {
    use Signal::*;
    let mut signals = SigSet::all();
    for other in [SIGCHLD, SIGCONT, SIGURG, SIGWINCH, SIGPIPE] {
        signals.remove(other);
    }
    for fault in [SIGBUS, SIGFPE, SIGILL, SIGSEGV] {
        signals.remove(fault);
    }
    signals
}

fn read_keys(sender: &InputSender) {
    loop {
        match event::read() {
            Ok(Event::Key(key)) if key.kind == KeyEventKind::Press => {
                sender.send(Input::Key(key, Instant::now()));
            }
            Ok(_) => {}
            Err(_) => return sender.send(Input::End),
        }
    }
}

fn paint(state: &Shared, requests: &mpsc::Receiver<()>) -> io::Result<()> {
    let colour = std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    // This is never dropped: if the terminal has hung up, its `Drop` panics while reporting the
    // error.
    let screen = ratatui::Terminal::new(CrosstermBackend::new(io::stdout()))?;
    let mut screen = std::mem::ManuallyDrop::new(screen);
    for () in requests {
        // The lock is held while the frame is composed, and not while it is written.
        screen.draw(|frame| view::draw(frame, &mut state.lock(), colour))?;
        thread::sleep(FRAME);
    }
    Ok(())
}

/// Failures are ignored: they mean that the terminal is gone.
fn restore() {
    let _ = terminal::disable_raw_mode();
    let _ = execute!(
        io::stdout(),
        event::DisableBracketedPaste,
        terminal::LeaveAlternateScreen,
        cursor::Show
    );
}
