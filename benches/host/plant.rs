//! A mock plant of its own, and the real binary that runs it, with every setting at its default.

use std::fmt::Write;
use std::fs::{self, File};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use nix::sys::signal::{Signal, kill};
use tempfile::TempDir;

use crate::client::Client;
use crate::machine::Process;

/// The pins of a card.
pub const PINS: usize = 96;
/// The limits on a file: 128 chips, and 1 MiB.
pub const MOST_PINS: usize = 128 * 24;
pub const MOST_BYTES: usize = 1 << 20;

/// The name of the line on the pin with this number.
pub fn line(pin: usize) -> String {
    format!("line{pin}")
}

/// Fills as many cards as it takes, with the outputs first. `more` gives each line's other keys.
pub fn file(outputs: usize, inputs: usize, more: impl Fn(usize) -> String) -> String {
    let mut config = String::new();
    for pin in 0..outputs + inputs {
        let (card, chip, bit) = (pin / PINS, pin % PINS / 24, pin % 8);
        let port = ["A", "B", "C"][pin % 24 / 8];
        let direction = if pin < outputs { "output" } else { "input" };
        if pin.is_multiple_of(PINS) {
            let keys = format!("model = 'ni-pci-dio-96'\npci = '0000:03:{card:02x}.0'");
            writeln!(config, "[card.rack{card}]\n{keys}").unwrap();
        }
        let keys = format!("pin = 'rack{card}:{chip}.{port}{bit}'\ndirection = '{direction}'");
        write!(config, "[line.{}]\n{keys}\n{}", line(pin), more(pin)).unwrap();
    }
    config
}

/// The most lines: outputs with `max_on` that each depend on a counted input. Comments fill it up.
pub fn largest_file() -> String {
    let half = MOST_PINS / 2;
    let mut config = file(half, half, |pin| match pin < half {
        true => format!("max_on = '1h'\nonly_while.{} = 'on'\n", line(half + pin)),
        false => "count = 'both'\n".to_owned(),
    });
    let comment = format!("# {}\n", "x".repeat(77));
    config += &comment.repeat((MOST_BYTES - config.len()) / comment.len());
    config
}

pub struct Plant(TempDir);

/// A pin's change, from `sim history`.
pub struct Change {
    pub time: f64,
    pub pin: usize,
    pub high: bool,
}

impl Plant {
    /// Eight outputs and eight inputs.
    pub fn small() -> Self {
        Self::new(8, 8)
    }

    pub fn new(outputs: usize, inputs: usize) -> Self {
        Self::with(&file(outputs, inputs, |_| String::new()))
    }

    pub fn with(config: &str) -> Self {
        // In memory, as /run is.
        let parent = env::var_os("DIO8255_BENCH_DIR").unwrap_or("/dev/shm".into());
        let plant = Self(TempDir::with_prefix_in("dio8255-", parent).unwrap());
        plant.configure(config);
        plant
    }

    pub fn configure(&self, config: &str) {
        fs::write(self.path("config.toml"), config).unwrap();
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// A command as a client of the daemon types it: it names no file.
    pub fn client_command(&self) -> Command {
        let binary = env::var_os("BINARY").filter(|path| !path.is_empty());
        let mut command = Command::new(binary.unwrap_or(env!("CARGO_BIN_EXE_dio8255").into()));
        // Cargo's LD_LIBRARY_PATH would slow the loader, and the user's DIO8255_LOG the daemon.
        command.env_clear().stdin(Stdio::null());
        command.args(["--mock", "--run-dir"]).arg(self.path("run"));
        command
    }

    pub fn command(&self) -> Command {
        let mut command = self.client_command();
        command.arg("--config").arg(self.path("config.toml"));
        command
    }

    /// Returns what the command prints.
    pub fn run(&self, words: &str) -> String {
        let output = self.command().args(words.split(' ')).output().unwrap();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "{words}: {errors}");
        String::from_utf8(output.stdout).unwrap()
    }

    /// The changes since the last call. The mock keeps 16384.
    pub fn take_history(&self) -> Vec<Change> {
        let parse = |line: &str| {
            let (time, change) = line.split_once(' ').unwrap();
            let (card, change) = change.split_once(':').unwrap_or(("rack0", change));
            let card: usize = card.trim_start_matches("rack").parse().unwrap();
            let &[chip, b'.', port, bit, b'=', level] = change.as_bytes() else {
                panic!("{line:?} is no change of a pin");
            };
            Change {
                time: time.parse().unwrap(),
                pin: card * PINS
                    + usize::from((chip - b'0') * 24 + (port - b'A') * 8 + (bit - b'0')),
                high: level == b'1',
            }
        };
        self.run("sim history --clear").lines().map(parse).collect()
    }

    /// Starts the daemon as the service does: in the foreground, logging to standard error.
    pub fn serve(&self) -> Daemon<'_> {
        let log = File::create(self.path("log")).unwrap();
        let process = Process::start(self.command().arg("serve").stderr(log));
        let deadline = Instant::now() + Duration::from_secs(10);
        while !self.log().contains("serving") {
            assert!(Instant::now() < deadline, "no daemon: {}", self.log());
            thread::sleep(Duration::from_millis(2));
        }
        Daemon {
            plant: self,
            process,
        }
    }

    fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap()
    }
}

pub struct Daemon<'a> {
    plant: &'a Plant,
    pub process: Process,
}

impl Daemon<'_> {
    pub fn connect(&self) -> Client {
        Client::new(UnixStream::connect(self.plant.path("run/mock/dio8255.sock")).unwrap())
    }

    /// Stops it, and warns if it saved itself the work of logging some of these changes.
    pub fn stop(mut self, changes: usize) {
        kill(self.process.pid(), Signal::SIGTERM).unwrap();
        assert!(self.process.0.wait().unwrap().success());
        let logged = self.plant.log().lines().count();
        if logged < changes {
            eprintln!("warning: the log has only {logged} lines for {changes} changes");
        }
    }
}
