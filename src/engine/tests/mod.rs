//! Engines on the made-up card and time of `board.rs`.

mod adoption;
mod board;
mod failures;
mod oracle;
mod plan;
mod random;
mod rough;

use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::PathBuf;
use std::rc::Rc;

use nix::poll::{PollFd, PollFlags, poll};
use serde_json::Value;

use super::{Engine, FileUse, Opening, Ticket};
use crate::backend::Role;
use crate::error::Result;
use crate::plant::Who;
use crate::protocol::Request;
use crate::protocol::wire::Id;
use crate::site::Site;
use crate::store::{Choice, Lock, RunDir};
use crate::time::Moment;
use board::{Board, Bus, Killed, Mishap};

const MS: u64 = 1_000_000;
/// So many bus calls in one access, or steps in which no time passes, would never have ended.
const SPINNING: usize = 5000;
const WHO: Who = Who::new(1000, 1);
const CARD: &str = "[card.rack]\nmodel = \"pc-dio24\"\nbase = 0x210\npoll = \"5ms\"\n";

/// The random plants to try. `DIO8255_SEEDS` gives more than the quick default: `N`, or `FROM..TO`.
fn seeds() -> std::ops::Range<u64> {
    let seeds = std::env::var("DIO8255_SEEDS").unwrap_or("100".into());
    let (from, to) = seeds.split_once("..").unwrap_or(("0", &seeds));
    from.parse().unwrap()..to.parse().unwrap()
}

/// What a random plant has done, which is printed if anything fails.
struct Diary(Vec<String>);

impl Diary {
    fn push(&mut self, entry: String) {
        self.0.push(entry);
    }
}

impl Drop for Diary {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.0.join("\n"));
        }
    }
}

/// A machine: a card, a run directory, a file, and the processes that are alive.
struct Machine {
    bus: Bus,
    _folder: tempfile::TempDir,
    dir: RunDir,
    file: PathBuf,
    /// A daemon is last, and then the direct commands before it only wait.
    engines: Vec<Engine>,
    last_id: u64,
    /// Every reply so far: its id, and its error if it is one.
    replies: Vec<(u64, Option<Value>)>,
    /// Whether a process has been killed since this was last cleared.
    killed: bool,
    /// How many steps in a row something was due at once.
    instant_steps: usize,
}

impl Machine {
    fn new(lines: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let machine = Self {
            bus: Bus(Rc::new(RefCell::new(Board::new()))),
            dir: RunDir::locate(Some(&folder.path().join("run")), true).unwrap(),
            file: folder.path().join("plant.toml"),
            _folder: folder,
            engines: Vec::new(),
            last_id: 0,
            replies: Vec::new(),
            killed: false,
            instant_steps: 0,
        };
        machine.write_file(lines);
        machine
    }

    fn write_file(&self, lines: &str) {
        std::fs::write(&self.file, format!("{CARD}{lines}")).unwrap();
    }

    fn board(&self) -> std::cell::RefMut<'_, Board> {
        self.bus.0.borrow_mut()
    }

    fn served(&self) -> bool {
        self.engines.last().is_some_and(Engine::is_daemon)
    }

    fn spawn(&mut self, daemon: bool) -> usize {
        let lock = Rc::new(Lock::open(&self.dir).unwrap());
        let choice = Choice {
            file: Some(self.file.clone()),
            ..Choice::default()
        };
        let site = Box::new(self.bus.clone());
        let opening = Opening::read(&self.dir, &choice, FileUse::Read);
        let role = if daemon { Role::Daemon } else { Role::Direct };
        let engine = Engine::on_site(site, opening, lock, role).unwrap();
        self.engines.push(engine.unwrap());
        self.engines.len() - 1
    }

    /// Runs one access of a process, which may be killed in it.
    fn run(&mut self, index: usize, work: impl FnOnce(&mut Engine)) {
        self.board().calls = 0;
        let engine = &mut self.engines[index];
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            if !engine.is_daemon() {
                engine.sync().unwrap();
            }
            work(engine);
            while engine.errands.deadline().is_some() {
                let mut done = [PollFd::new(engine.file_fd().unwrap(), PollFlags::POLLIN)];
                assert_eq!(poll(&mut done, 10_000_u16), Ok(1));
                engine.serve_file();
            }
            if engine.has_held_start() {
                engine.resume_starts();
            }
        }));
        match outcome {
            Ok(()) => {
                let output = std::mem::take(engine.output(0).unwrap());
                for message in serde_json::Deserializer::from_slice(&output).into_iter::<Value>() {
                    let message = message.unwrap();
                    let error = message.get("error").cloned();
                    self.replies
                        .extend(message["id"].as_u64().map(|id| (id, error)));
                }
            }
            Err(cause) if cause.is::<Killed>() => {
                self.engines.remove(index);
                self.killed = true;
            }
            Err(cause) => resume_unwind(cause),
        }
    }

    fn serve(&mut self) -> Result<()> {
        let (index, mut outcome) = (self.spawn(true), Ok(()));
        self.run(index, |engine| {
            engine.peers.add(WHO, crate::protocol::Access::Write);
            engine.hold_waiting_starts();
            outcome = engine.start();
        });
        outcome.inspect_err(|_| drop(self.engines.pop()))
    }

    /// Sends a request to the daemon, or starts a direct command with it, and returns its id.
    fn request(&mut self, method: &str, params: &Value) -> u64 {
        let request = Request::parse(method, &params.to_string())
            .unwrap()
            .unwrap();
        self.last_id += 1;
        let (id, served) = (Id::Number(self.last_id), self.served());
        let index = if served {
            self.engines.len() - 1
        } else {
            self.spawn(false)
        };
        self.run(index, |engine| {
            if !served {
                engine.begin_direct(WHO);
            }
            engine.handle(
                Ticket {
                    peer: 0,
                    id,
                    batch: None,
                },
                request,
            );
        });
        self.retire();
        self.last_id
    }

    /// Direct commands exit when they have nothing left to wait for.
    fn retire(&mut self) {
        self.engines
            .retain(|e| e.is_daemon() || !e.orders.is_empty() || !e.reads.is_empty());
    }

    /// `None` while a request waits; else its error's code and message, with 0 for success.
    fn outcome(&self, id: u64) -> Option<(u64, String)> {
        let (_, error) = self.replies.iter().rev().find(|reply| reply.0 == id)?;
        Some(error.as_ref().map_or((0, String::new()), |error| {
            (
                error["code"].as_u64().unwrap(),
                error["message"].to_string(),
            )
        }))
    }

    /// Moves the clock to the next thing that is due, or to `end`, and lets every process act.
    fn step(&mut self, end: u64) {
        let now = self.bus.now().nanos();
        let first = if self.served() {
            self.engines.len() - 1
        } else {
            0
        };
        let wakes = self.engines[first..].iter().flat_map(|engine| {
            let scan = engine
                .scan_period()
                .map(crate::duration::nanos)
                .map(|period| (now / period + 1) * period);
            // A direct command also looks at the record now and then.
            [
                engine.next_wake().map(Moment::nanos),
                scan,
                (!engine.is_daemon()).then_some(now + 5 * MS),
            ]
        });
        let next = wakes.flatten().fold(end, u64::min);
        self.instant_steps = if next <= now {
            self.instant_steps + 1
        } else {
            0
        };
        assert!(self.instant_steps < SPINNING, "the engine never sleeps");
        self.board().now = next.max(now + 1);
        for index in (first..self.engines.len()).rev() {
            self.run(index, |engine| {
                engine.scan(1);
                engine.tick();
            });
        }
        self.retire();
    }

    fn pass(&mut self, time: u64) {
        let end = self.bus.now().nanos() + time;
        while self.bus.now().nanos() < end {
            self.step(end);
        }
    }
}
