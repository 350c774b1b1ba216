//! Engines on made-up time, and on a card whose every call can fail or kill its caller.

mod adoption;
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
use crate::chip::Port;
use crate::config::{Card, Config};
use crate::error::{Result, bail};
use crate::hal::{Irq, PortIo};
use crate::plant::Who;
use crate::protocol::Request;
use crate::protocol::wire::Id;
use crate::site::registers::{Link, Registers};
use crate::site::{Ports, Site};
use crate::store::{Choice, Lock, RunDir};
use crate::time::Moment;

const MS: u64 = 1_000_000;
const WHO: Who = Who { uid: 1000, pid: 1 };
const CARD: &str = "[card.rack]\nmodel = \"pc-dio24\"\nbase = 0x210\npoll = \"5ms\"\n";

/// How many random plants to try. `DIO8255_SEEDS=N` runs more than the quick default.
fn seeds() -> u64 {
    std::env::var("DIO8255_SEEDS").map_or(100, |seeds| seeds.parse().unwrap())
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Mishap {
    /// The call fails, and does nothing.
    Refused,
    /// A write reaches the chip, but reports failure.
    Unconfirmed,
    /// This call and every later one fails.
    Dead,
    /// The process is killed just before the call.
    Killed,
}

struct Killed;

/// One chip in mode 0 with pull-ups, written from the datasheet, and the clock.
struct Board {
    now: u64,
    word: u8,
    latches: [u8; 3],
    outside: [u8; 3],
    mode_writes: usize,
    /// The ports that a mode write has cleared, and that have not been written since.
    glitching: [bool; 3],
    /// The pins after each write outside the set-up glitch.
    trace: Vec<[u8; 3]>,
    /// What goes wrong, after how many more calls.
    mishap: Option<(usize, Mishap)>,
    /// Whether the card is out of its slot: it keeps its pins, takes no write, and reads all ones.
    absent: bool,
    /// After how many more calls the card leaves, or returns.
    moves_after: Option<usize>,
    /// For each port, the pins that are stuck and their levels.
    stuck: [(u8, u8); 3],
    /// A contactor's pin and the level that pulls it in. Its contact is on B2, and high while in.
    contactor: Option<((usize, u8), bool)>,
    /// Whether the contact is jammed in, or out.
    jammed: Option<bool>,
    /// Whether its route is one that may reset it, as VFIO may.
    resets_on_open: bool,
}

impl Board {
    fn driven(&self, port: usize) -> u8 {
        let output = |bit: u8, pins: u8| if self.word & bit == 0 { pins } else { 0 };
        [
            output(0x10, 0xff),
            output(0x02, 0xff),
            output(0x08, 0xf0) | output(0x01, 0x0f),
        ][port]
    }

    fn pins(&self) -> [u8; 3] {
        std::array::from_fn(|p| {
            self.latches[p] & self.driven(p) | self.outside[p] & !self.driven(p)
        })
    }

    /// What a meter shows where the chip drives these levels.
    fn with_stuck_pins(&self, pins: [u8; 3]) -> [u8; 3] {
        std::array::from_fn(|port| pins[port] & !self.stuck[port].0 | self.stuck[port].1)
    }

    fn read(&self, port: usize) -> u8 {
        let mut pins = self.with_stuck_pins(self.pins());
        if let Some((pin, pulls_in)) = self.contactor {
            let closed = self.jammed.unwrap_or(plan::level(pins, pin) == pulls_in);
            pins[1] = pins[1] & !0x04 | u8::from(closed) << 2;
        }
        if self.absent { 0xff } else { pins[port] }
    }

    fn write(&mut self, register: usize, byte: u8) {
        match register {
            _ if self.absent => return,
            3 if byte & 0x80 != 0 => {
                (self.word, self.latches) = (byte, [0; 3]);
                self.glitching = std::array::from_fn(|port| self.driven(port) != 0);
                self.mode_writes += 1;
            }
            3 => {
                let pin = byte >> 1 & 7;
                self.latches[2] = self.latches[2] & !(1 << pin) | (byte & 1) << pin;
            }
            port => (self.latches[port], self.glitching[port]) = (byte, false),
        }
        if self.glitching == [false; 3] {
            self.trace.push(self.pins());
        }
    }
}

#[derive(Clone)]
struct Bus(Rc<RefCell<Board>>);

impl Bus {
    /// Counts a call, and says what goes wrong with it.
    fn mishap(&self) -> Option<Mishap> {
        let mut board = self.0.borrow_mut();
        board.absent ^= board.moves_after == Some(0);
        board.moves_after = board.moves_after.and_then(|left| left.checked_sub(1));
        let (left, mishap) = board.mishap?;
        board.mishap = match (left, mishap) {
            (0, Mishap::Dead) => Some((0, mishap)),
            _ => left.checked_sub(1).map(|left| (left, mishap)),
        };
        if (left, mishap) == (0, Mishap::Killed) {
            resume_unwind(Box::new(Killed));
        }
        (left == 0).then_some(mishap)
    }

    fn call(&self) -> Result<()> {
        match self.mishap() {
            Some(_) => bail!(Hardware, "the bus failed"),
            None => Ok(()),
        }
    }
}

impl PortIo for Bus {
    fn read(&mut self, offset: u16) -> Result<u8> {
        self.call().map(|()| self.0.borrow().read(offset.into()))
    }

    fn write(&mut self, offset: u16, byte: u8) -> Result<()> {
        let mishap = self.mishap();
        if matches!(mishap, None | Some(Mishap::Unconfirmed)) {
            self.0.borrow_mut().write(offset.into(), byte);
        }
        match mishap {
            Some(_) => bail!(Hardware, "the bus failed"),
            None => Ok(()),
        }
    }
}

impl Link for Bus {
    fn route(&self) -> &'static str {
        "test"
    }

    fn resets_on_open(&self) -> bool {
        self.0.borrow().resets_on_open
    }

    fn prepare(&mut self) -> Result<()> {
        self.call()
    }

    fn irq(&mut self, _: &[(usize, Port)]) -> Result<Box<dyn Irq>> {
        bail!(Unsupported, "no interrupt is wired")
    }
}

impl Site for Bus {
    fn now(&self) -> Moment {
        Moment::from_nanos(self.0.borrow().now)
    }

    fn identify(&self, config: &Config) -> Vec<Result<String>> {
        config.cards.iter().map(|card| Ok(card.label())).collect()
    }

    fn open(&self, card: &Card, _: &str, _: Role) -> Result<Box<dyn Ports>> {
        self.call()?;
        Ok(Box::new(Registers::new(
            self.clone(),
            card.spec.layout().clone(),
        )))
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
}

impl Machine {
    fn new(lines: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let board = Board {
            now: 1_000_000 * MS,
            word: 0x9b,
            latches: [0; 3],
            outside: [0xff; 3],
            mode_writes: 0,
            glitching: [false; 3],
            trace: Vec::new(),
            mishap: None,
            absent: false,
            moves_after: None,
            stuck: [(0, 0); 3],
            contactor: None,
            jammed: None,
            resets_on_open: false,
        };
        let machine = Self {
            bus: Bus(Rc::new(RefCell::new(board))),
            dir: RunDir::locate(Some(&folder.path().join("run")), true).unwrap(),
            file: folder.path().join("plant.toml"),
            _folder: folder,
            engines: Vec::new(),
            last_id: 0,
            replies: Vec::new(),
            killed: false,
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
            engine.peers.add(WHO);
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
            engine.handle(Ticket { peer: 0, id }, request);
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
        self.board().now = wakes.flatten().fold(end, u64::min).max(now + 1);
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
