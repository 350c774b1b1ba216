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

use super::{Engine, FileUse, Opening, ReplyTo};
use crate::control::plant::Who;
use crate::control::platform::Platform;
use crate::control::store::{ConfigOptions, DaemonKind, RunDir};
use crate::error::Result;
use crate::rpc::protocol::internal::{Message, Unfinished};
use crate::rpc::protocol::wire::Id;
use crate::rpc::protocol::{Access, Request};
use crate::time::Timestamp;
use board::{Board, Bus, Injection, Killed};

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
struct History(Vec<String>);

impl History {
    fn push(&mut self, entry: String) {
        self.0.push(entry);
    }
}

impl Drop for History {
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
    /// The one engine that runs. It has one client, which stands for every command.
    engine: Option<Engine>,
    /// What the last engine has handed over.
    unfinished: Vec<Unfinished>,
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
            engine: None,
            unfinished: Vec::new(),
            last_id: 0,
            replies: Vec::new(),
            killed: false,
            instant_steps: 0,
        };
        machine.dir.create().unwrap();
        machine.write_file(lines);
        machine
    }

    /// A machine with the kind of chip that goes with a random plant's seed.
    fn of_seed(seed: u64, lines: &str) -> Self {
        let machine = Self::new("");
        machine.board().vary(seed);
        machine.write_file(lines);
        machine
    }

    fn write_file(&self, lines: &str) {
        let lines = self.board().rename_ports(lines);
        std::fs::write(&self.file, format!("{CARD}{lines}")).unwrap();
    }

    fn board(&self) -> std::cell::RefMut<'_, Board> {
        self.bus.0.borrow_mut()
    }

    fn served(&self) -> bool {
        self.engine.as_ref().is_some_and(Engine::is_service)
    }

    /// Starts an engine: a daemon's, or with `None` a command's own.
    fn spawn(&mut self, kind: Option<DaemonKind>) -> Result<()> {
        let choice = ConfigOptions {
            file: Some(self.file.clone()),
            ..ConfigOptions::default()
        };
        let platform = Box::new(self.bus.clone());
        let opening = Opening::read(&self.dir, &choice, FileUse::Read);
        self.engine = Engine::on_platform(platform, opening, kind).unwrap();
        let mut outcome = Ok(());
        self.run(|engine| {
            engine.peers.add(WHO, Access::Write);
            if kind.is_some() {
                engine.hold_delayed_turn_ons();
            }
            outcome = engine.start();
        });
        outcome.inspect_err(|_| self.engine = None)
    }

    /// Lets the engine work, if one runs. It may be killed in that.
    fn run(&mut self, work: impl FnOnce(&mut Engine)) {
        self.board().calls = 0;
        let Some(engine) = &mut self.engine else {
            return;
        };
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            work(engine);
            while engine.loader.deadline().is_some() {
                let mut done = [PollFd::new(engine.file_fd().unwrap(), PollFlags::POLLIN)];
                assert_eq!(poll(&mut done, 10_000_u16), Ok(1));
                engine.serve_file();
            }
            if engine.has_held_turn_on() {
                engine.resume_turn_ons();
            }
        }));
        match outcome {
            Ok(()) => {
                let output = std::mem::take(engine.output(0).unwrap());
                for message in serde_json::Deserializer::from_slice(&output).into_iter::<Value>() {
                    let message = message.unwrap();
                    if let Ok(Message::Moved { unfinished }) =
                        serde_json::from_value(message.clone())
                    {
                        self.unfinished = unfinished;
                    }
                    let error = message.get("error").cloned();
                    self.replies
                        .extend(message["id"].as_u64().map(|id| (id, error)));
                }
            }
            Err(cause) if cause.is::<Killed>() => {
                self.engine = None;
                self.killed = true;
            }
            Err(cause) => resume_unwind(cause),
        }
    }

    /// Starts a daemon, which takes over from any engine that runs.
    fn hand_over_to(&mut self, kind: DaemonKind) -> Result<()> {
        self.run(Engine::hand_over);
        self.spawn(Some(kind))?;
        for Unfinished { id, request } in std::mem::take(&mut self.unfinished) {
            let reply_to = ReplyTo::new(0, id.map_or(Id::Absent, Id::Number));
            self.run(|engine| engine.handle(reply_to, Request::Reattach(request)));
        }
        Ok(())
    }

    fn serve(&mut self) -> Result<()> {
        let outcome = self.hand_over_to(DaemonKind::Service);
        if outcome.is_err() && !self.unfinished.is_empty() {
            self.hand_over_to(DaemonKind::Temporary).unwrap();
        }
        outcome
    }

    /// Makes a request as a command would, and returns its id.
    fn request(&mut self, method: &str, params: &Value) -> u64 {
        let params = self.board().rename_ports(&params.to_string());
        let request = Request::parse(method, &params).unwrap().unwrap();
        self.last_id += 1;
        if self.engine.is_none() {
            let waits = matches!(method, "pulse" | "hold");
            self.spawn(waits.then_some(DaemonKind::Temporary)).unwrap();
        }
        let reply_to = ReplyTo::new(0, Id::Number(self.last_id));
        self.run(|engine| {
            if !engine.is_service() {
                let file = engine.load_request().read(true);
                engine.open_command(0, engine.choice.clone(), Some(file));
            }
            engine.handle(reply_to, request);
        });
        let must_wait = |engine: &Engine| engine.kind.is_none() && engine.owes_reply(0);
        if self.engine.as_ref().is_some_and(must_wait) {
            self.hand_over_to(DaemonKind::Temporary).unwrap();
        }
        self.retire();
        self.last_id
    }

    /// A command exits when it is answered, and a temporary daemon when it has nothing left to do.
    fn retire(&mut self) {
        self.engine.take_if(|engine| match engine.kind {
            None => true,
            Some(DaemonKind::Temporary) => {
                !engine.owes_reply(0)
                    && engine.pending_replies.of(0).count() == 0
                    && !engine.has_outputs_to_end()
            }
            Some(DaemonKind::Service) => false,
        });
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
        let wakes = self.engine.iter().flat_map(|engine| {
            let scan = engine
                .scan_period()
                .map(crate::time::duration::nanos)
                .map(|period| (now / period + 1) * period);
            [engine.next_wake_for_cards().map(Timestamp::nanos), scan]
        });
        let next = wakes.flatten().fold(end, u64::min);
        self.instant_steps = if next <= now {
            self.instant_steps + 1
        } else {
            0
        };
        assert!(self.instant_steps < SPINNING, "the engine never sleeps");
        self.board().now = next.max(now + 1);
        self.run(|engine| {
            engine.scan(1);
            engine.tick();
        });
        self.retire();
    }

    fn pass(&mut self, time: u64) {
        let end = self.bus.now().nanos() + time;
        while self.bus.now().nanos() < end {
            self.step(end);
        }
    }
}
