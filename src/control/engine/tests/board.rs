//! A card whose every call can fail or kill its caller, and the made-up clock beside it.

use std::cell::{Cell, RefCell};
use std::panic::resume_unwind;
use std::rc::Rc;

use super::{MS, SPINNING, plan};
use crate::backend::CardUser;
use crate::chip::Port;
use crate::config::{Card, Config};
use crate::control::platform::{Platform, Ports};
use crate::driver::Driver;
use crate::error::{Result, bail};
use crate::hal::{Irq, PortIo};
use crate::time::Timestamp;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Injection {
    /// The call fails, and does nothing.
    Refused,
    /// A write reaches the chip, but reports failure.
    Unconfirmed,
    /// This call and every later one fails.
    Dead,
    /// The process is killed just before the call.
    Killed,
}

pub(super) struct Killed;

/// One chip in mode 0 with pull-ups, written from the datasheet, and the clock.
pub(super) struct Board {
    pub now: u64,
    pub word: u8,
    pub latches: [u8; 3],
    pub outside: [u8; 3],
    pub mode_writes: usize,
    /// Whether the control register reads back. Otherwise the bus keeps the last byte that was read.
    pub is_82c55a: bool,
    pub last_read: Cell<u8>,
    /// The source of random bytes, if a read of the control register gives those instead.
    pub control_noise: Option<RefCell<fastrand::Rng>>,
    /// The ports that a mode write has cleared, and that have not been written since.
    pub glitching: [bool; 3],
    /// The pins after each write outside the initialization glitch.
    pub trace: Vec<[u8; 3]>,
    /// What goes wrong, after how many more calls.
    pub injection: Option<(usize, Injection)>,
    /// Whether the card is out of its slot: it keeps its pins, takes no write, and reads all ones.
    pub absent: bool,
    /// After how many more calls the card leaves, or returns.
    pub moves_after: Option<usize>,
    /// For each port, the pins that are stuck and their levels.
    pub stuck: [(u8, u8); 3],
    /// A contactor's pin and the level that pulls it in. Its contact is on B2, and high while in.
    pub contactor: Option<((usize, u8), bool)>,
    /// Whether the contact is jammed in, or out.
    pub jammed: Option<bool>,
    /// Whether its route is one that may reset it, as VFIO may.
    pub resets_on_open: bool,
    /// The calls since the process last gave control back.
    pub calls: usize,
    /// Whether a read of an output gives its latch, and not its pin.
    pub reads_latch: bool,
    /// Whether a mode write leaves the chip's port B as it was. The random plants have no output on
    /// port B, so such a chip is wired with ports A and B crossed: its port B is this board's port 0.
    pub keeps_port_b: bool,
}

impl Board {
    pub(super) fn new() -> Self {
        Self {
            now: 1_000_000 * MS,
            word: 0x9b,
            latches: [0; 3],
            outside: [0xff; 3],
            mode_writes: 0,
            is_82c55a: false,
            last_read: Cell::new(0xff),
            control_noise: None,
            glitching: [false; 3],
            trace: Vec::new(),
            injection: None,
            absent: false,
            moves_after: None,
            stuck: [(0, 0); 3],
            contactor: None,
            jammed: None,
            resets_on_open: false,
            calls: 0,
            reads_latch: false,
            keeps_port_b: false,
        }
    }

    /// Gives the chip one combination of the differences that show in mode 0 with fixed directions.
    /// Twelve consecutive seeds cover them all.
    pub(super) fn vary(&mut self, seed: u64) {
        (self.reads_latch, self.keeps_port_b) = (seed & 1 != 0, seed & 2 != 0);
        if self.keeps_port_b {
            self.latches[0] = seed as u8;
        }
        match seed / 4 % 3 {
            1 => self.is_82c55a = true,
            2 => self.control_noise = Some(fastrand::Rng::with_seed(seed).into()),
            _ => {}
        }
    }

    /// A config file or a request, with its pins named as the chip is wired.
    pub(super) fn rename_ports(&self, text: &str) -> String {
        let rename = |letter| match letter {
            'A' if self.keeps_port_b => 'B',
            'B' if self.keeps_port_b => 'A',
            other => other,
        };
        text.chars().map(rename).collect()
    }

    /// The register and byte of a bus cycle, as the chip is wired.
    fn cross_ports(&self, offset: u16, byte: u8) -> (usize, u8) {
        match usize::from(offset) {
            port @ (0 | 1) if self.keeps_port_b => (1 - port, byte),
            3 if self.keeps_port_b && byte & 0x80 != 0 => {
                (3, byte & !0x12 | (byte & 0x10) >> 3 | (byte & 0x02) << 3)
            }
            register => (register, byte),
        }
    }

    fn driven(&self, port: usize) -> u8 {
        let output = |bit: u8, pins: u8| if self.word & bit == 0 { pins } else { 0 };
        [
            output(0x10, 0xff),
            output(0x02, 0xff),
            output(0x08, 0xf0) | output(0x01, 0x0f),
        ][port]
    }

    pub(super) fn pins(&self) -> [u8; 3] {
        std::array::from_fn(|p| {
            self.latches[p] & self.driven(p) | self.outside[p] & !self.driven(p)
        })
    }

    /// What a meter shows where the chip drives these levels.
    pub(super) fn with_stuck_pins(&self, pins: [u8; 3]) -> [u8; 3] {
        std::array::from_fn(|port| pins[port] & !self.stuck[port].0 | self.stuck[port].1)
    }

    fn read(&self, port: usize) -> u8 {
        let mut pins = self.with_stuck_pins(self.pins());
        if let Some((pin, pulls_in)) = self.contactor {
            let closed = self.jammed.unwrap_or(plan::level(pins, pin) == pulls_in);
            pins[1] = pins[1] & !0x04 | u8::from(closed) << 2;
        }
        let byte = match port {
            _ if self.absent => 0xff,
            3 if self.is_82c55a => self.cross_ports(3, self.word).1,
            3 => match &self.control_noise {
                Some(noise) => noise.borrow_mut().u8(..),
                None => self.last_read.get(),
            },
            _ if self.reads_latch => {
                pins[port] & !self.driven(port) | self.latches[port] & self.driven(port)
            }
            _ => pins[port],
        };
        self.last_read.set(byte);
        byte
    }

    pub(super) fn write(&mut self, register: usize, byte: u8) {
        match register {
            _ if self.absent => return,
            3 if byte & 0x80 != 0 => {
                let kept = if self.keeps_port_b {
                    self.latches[0]
                } else {
                    0
                };
                (self.word, self.latches) = (byte, [kept, 0, 0]);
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
pub(super) struct Bus(pub Rc<RefCell<Board>>);

impl Bus {
    /// Counts a call, and says what goes wrong with it.
    fn injection(&self) -> Option<Injection> {
        let mut board = self.0.borrow_mut();
        board.calls += 1;
        assert!(board.calls < SPINNING, "the engine never leaves the bus");
        board.absent ^= board.moves_after == Some(0);
        board.moves_after = board.moves_after.and_then(|left| left.checked_sub(1));
        let (left, injection) = board.injection?;
        board.injection = match (left, injection) {
            (0, Injection::Dead) => Some((0, injection)),
            _ => left.checked_sub(1).map(|left| (left, injection)),
        };
        if (left, injection) == (0, Injection::Killed) {
            resume_unwind(Box::new(Killed));
        }
        (left == 0).then_some(injection)
    }

    fn call(&self) -> Result<()> {
        match self.injection() {
            Some(_) => bail!(Hardware, "the bus failed"),
            None => Ok(()),
        }
    }
}

impl PortIo for Bus {
    fn read(&mut self, offset: u16) -> Result<u8> {
        self.call()?;
        let board = self.0.borrow();
        Ok(board.read(board.cross_ports(offset, 0).0))
    }

    fn write(&mut self, offset: u16, byte: u8) -> Result<()> {
        let injection = self.injection();
        if matches!(injection, None | Some(Injection::Unconfirmed)) {
            let (register, byte) = self.0.borrow().cross_ports(offset, byte);
            self.0.borrow_mut().write(register, byte);
        }
        match injection {
            Some(_) => bail!(Hardware, "the bus failed"),
            None => Ok(()),
        }
    }
}

impl Ports for Driver<Bus> {
    fn backend_name(&self) -> &'static str {
        "test"
    }

    fn resets_on_open(&self) -> bool {
        self.bus().0.borrow().resets_on_open
    }

    fn prepare(&mut self) -> Result<()> {
        self.bus().call()
    }

    fn driver(&mut self) -> Result<&mut Driver<dyn PortIo>> {
        Ok(self)
    }

    fn irq(&mut self, _: &[(usize, Port)]) -> Result<Box<dyn Irq>> {
        bail!(Unsupported, "no interrupt is wired")
    }
}

impl Platform for Bus {
    fn now(&self) -> Timestamp {
        Timestamp::from_nanos(self.0.borrow().now)
    }

    fn identify(&self, config: &Config) -> Vec<Result<String>> {
        config.cards.iter().map(|card| Ok(card.label())).collect()
    }

    fn open(&self, card: &Card, _: &str, _: CardUser) -> Result<Box<dyn Ports>> {
        self.call()?;
        Ok(Box::new(Driver::new(
            self.clone(),
            card.spec.layout().clone(),
        )))
    }
}
