//! The `send` and `recv` commands.

use std::io::{self, IsTerminal, Read, Write};
use std::time::{Duration, Instant};

use super::Options;
use super::signals::{Signals, Wake};
use crate::error::{Error, ErrorKind, Result};
use crate::rpc::protocol::reply::{Received, Sent};
use crate::rpc::protocol::{Access, Bytes, MAX_CHUNK, Span, method, request};
use crate::time::duration;

/// How often the progress line changes. Chunks are sized to take about this long.
const PROGRESS_PERIOD: Duration = Duration::from_millis(250);

/// Send standard input to a stream, and return when its last byte is acknowledged
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dio8255 send printer < report.txt
  printf 'hello\\n' | dio8255 send printer --timeout 5s")]
pub(super) struct Send {
    /// The NAME of a [stream.NAME] table
    stream: String,
    /// Give up, with exit status 1, if the peripheral accepts no byte for this long
    #[arg(long, value_name = "DURATION", value_parser = duration::parse)]
    timeout: Option<Duration>,
}

pub(super) fn send(args: Send, options: &Options) -> Result<u8> {
    let mut session = options.connect(Access::Write)?;
    let mut progress = Progress::new("sent", true);
    let (mut buffer, mut size) = (vec![0; MAX_CHUNK], 64);
    // The first request is empty, so that a wrong stream name is reported before any input is read.
    let mut count = 0;
    loop {
        let request = method::Send(request::Send {
            stream: args.stream.clone(),
            data: Bytes(buffer[..count].to_vec()),
            timeout: args.timeout.map(Span),
        });
        let start = Instant::now();
        match session.call(request) {
            Ok(Sent { sent }) => progress.add(sent),

            Err(error) => return Err(progress.failed(&error)),
        }
        size = if start.elapsed() < PROGRESS_PERIOD {
            2 * size
        } else {
            size / 2
        };
        // Each request costs an extra status read, so small chunks are used only if the progress
        // line is shown.
        size = progress
            .next
            .map_or(MAX_CHUNK, |_| size.clamp(16, MAX_CHUNK));
        count = read_input(&mut buffer[..size]).map_err(|error| progress.failed(&error))?;
        if count == 0 {
            break;
        }
    }
    if options.json {
        super::output::json(&Sent {
            sent: progress.bytes,
        })?;
    }
    Ok(0)
}

/// Reads the bytes that are available on standard input. Returns 0 at the end of the input.
pub(super) fn read_input(buffer: &mut [u8]) -> Result<usize> {
    io::stdin()
        .read(buffer)
        .map_err(|cause| Error::io("read standard input", cause))
}

/// Receive bytes from a stream, and write them to standard output
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dio8255 recv keyboard
  dio8255 recv tape --count 4096 --timeout 5s > tape.bin")]
pub(super) struct Recv {
    /// The NAME of a [stream.NAME] table
    stream: String,
    /// Stop after this many bytes, and leave any further bytes in the peripheral
    #[arg(long, value_name = "N", value_parser = crate::rpc::protocol::number::argument)]
    count: Option<u64>,
    /// Give up, with exit status 1, if no byte arrives for this long
    #[arg(long, value_name = "DURATION", value_parser = duration::parse)]
    timeout: Option<Duration>,
}

pub(super) fn recv(args: Recv, options: &Options) -> Result<u8> {
    let mut session = options.connect(Access::Write)?;
    let signals = Signals::while_printing()?;
    let mut progress = Progress::new("received", !io::stdout().is_terminal());
    loop {
        let request = method::Recv(request::Recv {
            stream: args.stream.clone(),
            count: args.count.map(|count| count - progress.bytes),
            timeout: args.timeout.map(Span),
        });
        // After a signal, bytes that have already left the chip are still delivered.
        let (reply, wake) = signals
            .call(&mut session, request)
            .map_err(|e| progress.failed(&e))?;
        let Received { data } = match (reply, wake) {
            (Err(_), Some(wake)) => return Ok(wake.finish()),
            (reply, _) => reply.map_err(|e| progress.failed(&e))?,
        };
        let wake = deliver(&data.0, &signals)?
            .or(wake)
            .or_else(|| signals.take());
        progress.add(data.0.len() as u64);
        if let Some(wake) = wake {
            return Ok(wake.finish());
        } else if args.count.is_some_and(|count| progress.bytes >= count) {
            return Ok(0);
        }
    }
}

/// Prints received bytes. They cannot be returned to the stream, so this warns if any are not
/// written.
pub(super) fn deliver(bytes: &[u8], signals: &Signals) -> Result<Option<Wake>> {
    let printed = signals
        .print(bytes)
        .map_err(|e| e.about(format_args!("{} bytes are dropped", bytes.len())))?;
    Ok(printed.map(|(wake, left)| {
        log::warn!(
            "{left} bytes are dropped, since they were not read; --count takes an exact number"
        );
        wake
    }))
}

/// Counts bytes, and shows them on a terminal once the transfer has taken a second.
struct Progress {
    verb: &'static str,
    bytes: u64,
    start: Instant,
    next: Option<Duration>,
    shown: bool,
}

impl Progress {
    fn new(verb: &'static str, wanted: bool) -> Self {
        Self {
            verb,
            bytes: 0,
            start: Instant::now(),
            next: (wanted && io::stderr().is_terminal()).then_some(Duration::from_secs(1)),
            shown: false,
        }
    }

    fn add(&mut self, bytes: u64) {
        self.bytes += bytes;
        let elapsed = self.start.elapsed();
        if self.next.is_some_and(|next| next <= elapsed) {
            (self.next, self.shown) = (Some(elapsed + PROGRESS_PERIOD), true);
            self.show("");
        }
    }

    fn show(&self, end: &str) {
        let rate = self.bytes as f64 / self.start.elapsed().as_secs_f64();
        let _ = write!(
            io::stderr(),
            "\r{} bytes {}, {rate:.0} a second\x1b[K{end}",
            self.bytes,
            self.verb
        );
    }

    /// Adds to an error the number of bytes that the whole command has transferred.
    fn failed(&self, error: &Error) -> Error {
        if self.bytes == 0 && error.transferred().is_none() && error.kind() != ErrorKind::DaemonLost
        {
            return error.clone();
        }
        let bytes = self.bytes + error.transferred().unwrap_or(0);
        let least = if error.kind() == ErrorKind::DaemonLost {
            "at least "
        } else {
            ""
        };
        let count = |cause: &str| format!("{least}{bytes} bytes {}; {cause}", self.verb);
        error.clone().reworded(count).with_transferred(bytes)
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.shown {
            self.show("\n");
        }
    }
}
