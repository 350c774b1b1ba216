//! A card's circuit: configuration space, address decoding, the chips and what is wired to them.

use std::cell::Cell;
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::fmt;

use super::chip::{C, CONTROL, Chip};
use super::model::{Bar, Bridge, Model, Source};
use super::plx::{self, Intcsr};
use super::wiring::Wiring;

const COMMAND: usize = 0x04;
const STATUS: usize = 0x06;
const BAR0: usize = 0x10;
const INTERRUPT_LINE: usize = 0x3c;
const INTX_DISABLE: u32 = 0x400;
const INTX_PENDING: u8 = 0x08;
const MITE_WINDOW: u32 = 0xc0;
const EXTENSION_PROBE: u32 = 0x35;

/// One access to a card. It shows as `W2+3=8b`: a write to BAR 2, offset 3, in hex.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cycle {
    pub write: bool,
    pub bar: usize,
    pub offset: u32,
    pub value: u32,
    /// In bytes.
    pub width: u32,
}

impl fmt::Display for Cycle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            bar, offset, value, ..
        } = self;
        let (kind, digits) = (if self.write { 'W' } else { 'R' }, 2 * self.width as usize);
        write!(f, "{kind}{bar}+{offset:x}={value:0digits$x}")
    }
}

pub(super) struct Board {
    pub model: Model,
    pub chips: Vec<Chip>,
    pub cycles: Vec<Cycle>,
    /// The pins after each change.
    pub changes: Vec<Vec<u8>>,
    pub pins: Vec<u8>,
    pub mode_writes: usize,
    pub intcsr: Intcsr,
    pub interrupt_pin: Option<bool>,
    pub irq: bool,
    pub on_irq: Box<dyn Fn(bool) + Send>,
    /// Bytes yet to be strobed in, by chip and port.
    pub keyboards: BTreeMap<(usize, usize), VecDeque<u8>>,
    /// Bytes acknowledged, by chip and port.
    pub printers: BTreeMap<(usize, usize), Vec<u8>>,
    pub wiring: Wiring,
    pub unflushed_writes: usize,
    /// Whether a chip has had a memory write that no read has flushed yet.
    posted: Cell<bool>,
    /// Whether the last cycle was a mode write. A keyboard takes longer than that to react.
    mode_is_new: bool,
    storage: HashMap<(usize, u32), u8>,
    config: [u8; 256],
    /// Set once QEMU has sized the BARs of an ISA card, which has no configuration space.
    hidden: bool,
}

impl Board {
    pub fn new(model: Model) -> Self {
        let mut board = Self {
            chips: model.chips.iter().map(|_| Chip::new()).collect(),
            cycles: Vec::new(),
            changes: Vec::new(),
            pins: vec![0xff; 3 * model.chips.len()],
            mode_writes: 0,
            intcsr: Intcsr::new(),
            interrupt_pin: None,
            irq: false,
            on_irq: Box::new(|_| ()),
            keyboards: BTreeMap::new(),
            printers: BTreeMap::new(),
            wiring: Wiring::default(),
            unflushed_writes: 0,
            posted: Cell::new(false),
            mode_is_new: false,
            storage: HashMap::new(),
            config: [0; 256],
            hidden: false,
            model,
        };
        for (offset, (vendor, device)) in [(0x00, board.model.id), (0x2c, board.model.subsystem)] {
            board.store_config(offset, 4, u32::from(device) << 16 | u32::from(vendor));
        }
        board.config[0x0b] = 0xff; // no class
        board.config[0x3d] = 1; // INTA#
        board.clear_config();
        board
    }

    /// RST# on the bus.
    pub fn reset(&mut self) {
        self.hidden = self.model.base.is_some();
        self.clear_config();
        self.power_cycle();
    }

    /// Resets all but the configuration space, which firmware and Linux would restore.
    pub fn power_cycle(&mut self) {
        self.chips.iter_mut().for_each(Chip::reset);
        self.intcsr = Intcsr::new();
        self.storage.clear();
        self.settle();
    }

    /// Takes away every peripheral, wire and fault, and releases every pin.
    pub fn unplug_connector(&mut self) {
        self.keyboards.clear();
        self.printers.clear();
        self.interrupt_pin = None;
        self.wiring.nets.clear();
        for chip in &mut self.chips {
            chip.stuck = Default::default();
            (0..3).for_each(|port| chip.drive(port, 0xff, 0xff));
        }
        self.settle();
    }

    pub fn read_config(&self, offset: usize, width: usize) -> u32 {
        self.posted.set(false);
        if self.hidden {
            u32::MAX >> (32 - 8 * width)
        } else {
            self.load_config(offset, width)
        }
    }

    pub fn write_config(&mut self, offset: usize, width: usize, value: u32) {
        let writable = 0x07
            | if self.model.intx_disable {
                INTX_DISABLE
            } else {
                0
            };
        match offset {
            COMMAND if width > 1 => self.store_config(COMMAND, 2, value & writable),
            0x04 | 0x05 => {
                self.store_config(offset, 1, value & writable >> (8 * (offset - COMMAND)))
            }
            INTERRUPT_LINE => self.store_config(offset, 1, value),
            BAR0..0x28 if width == 4 => match self.model.bars[(offset - BAR0) / 4] {
                Bar::Absent => {}
                Bar::Io(size) => self.store_config(offset, 4, value & !(size - 1) | 1),
                Bar::Memory(size) => self.store_config(offset, 4, value & !(size - 1)),
            },
            _ => {}
        }
        self.settle();
    }

    /// One bus cycle: a write of `data`, or else a read.
    pub fn access(&mut self, address: u32, memory: bool, width: u32, data: Option<u32>) -> u32 {
        let Some((bar, offset)) = self.decode(address, memory) else {
            return u32::MAX >> (32 - 8 * width);
        };
        let (mut value, mode_writes) = (data.unwrap_or(0), self.mode_writes);
        if self.chip_register(bar, offset).is_some() {
            self.unflushed_writes += usize::from(self.posted.replace(memory && data.is_some()));
        }
        for index in 0..width {
            match data {
                Some(word) => self.write(bar, offset + index, (word >> (8 * index)) as u8),
                None => value |= u32::from(self.read(bar, offset + index)) << (8 * index),
            }
        }
        self.mode_is_new = self.mode_writes != mode_writes;
        self.cycles.push(Cycle {
            write: data.is_some(),
            bar,
            offset,
            value,
            width,
        });
        self.settle();
        value
    }

    /// Lets the peripherals answer, and the log and the interrupt line follow the pins.
    pub fn settle(&mut self) {
        self.follow_pins();
        for (chip, port) in self.printers.keys().copied().collect::<Vec<_>>() {
            if let Some(h) = self.chips[chip].handshake(port, false).filter(|h| !h.flag) {
                self.drive(chip, C, h.pulse_pin, 0x00);
                let byte = self.chips[chip].pins(port);
                self.printers.entry((chip, port)).or_default().push(byte);
                self.drive(chip, C, h.pulse_pin, 0xff);
            }
        }
        for (chip, port) in self.keyboards.keys().copied().collect::<Vec<_>>() {
            if let Some(h) = self.chips[chip].handshake(port, true).filter(|h| !h.flag)
                && !self.mode_is_new
                && let Some(byte) = self.keyboards.entry((chip, port)).or_default().pop_front()
            {
                self.drive(chip, port, 0xff, byte);
                self.drive(chip, C, h.pulse_pin, 0x00);
                self.drive(chip, C, h.pulse_pin, 0xff);
                self.drive(chip, port, 0xff, 0xff);
            }
        }
    }

    pub fn drive(&mut self, chip: usize, port: usize, mask: u8, bits: u8) {
        self.chips[chip].drive(port, mask, bits);
        self.follow_pins();
    }

    fn follow_pins(&mut self) {
        self.wiring.carry(&mut self.chips);
        let pins: Vec<u8> = self
            .chips
            .iter()
            .flat_map(|chip| (0..3).map(|port| chip.pins(port)))
            .collect();
        if pins != self.pins {
            self.changes.push(pins.clone());
            self.pins = pins;
        }
        let source = match self.model.source {
            Source::Intr => Some(self.chips.iter().any(Chip::intr)),
            Source::Pc3 => Some(self.pins[C] & 0x08 != 0),
            Source::Connector => self.interrupt_pin,
        };
        self.intcsr.sense(source);
        let pending = match self.model.bridge {
            Bridge::Plx9052 => self.intcsr.asserts(),
            _ => source == Some(true),
        };
        self.config[STATUS] = if pending { INTX_PENDING } else { 0 };
        let irq = pending && self.load_config(COMMAND, 2) & INTX_DISABLE == 0;
        if irq != self.irq {
            self.irq = irq;
            (self.on_irq)(irq);
        }
    }

    fn read(&mut self, bar: usize, offset: u32) -> u8 {
        if let Some((chip, register)) = self.chip_register(bar, offset) {
            self.chips[chip].read(register)
        } else if let Some(index) = self.intcsr_byte(bar, offset) {
            (self.intcsr.read() >> (8 * index)) as u8
        } else if bar == self.model.bar && !self.window_is_open() {
            0xff
        } else if self.model.bridge == Bridge::Extension && offset == EXTENSION_PROBE {
            !self.stored(bar, offset)
        } else {
            self.stored(bar, offset)
        }
    }

    fn write(&mut self, bar: usize, offset: u32, byte: u8) {
        if let Some((chip, register)) = self.chip_register(bar, offset) {
            self.mode_writes += usize::from(register == CONTROL && byte & 0x80 != 0);
            self.chips[chip].write(register, byte);
        } else if let Some(index) = self.intcsr_byte(bar, offset) {
            self.intcsr.write_byte(index, byte);
        } else {
            self.storage.insert((bar, offset), byte);
        }
    }

    fn stored(&self, bar: usize, offset: u32) -> u8 {
        let unwritten = if self.model.base.is_some() { 0xff } else { 0 };
        self.storage
            .get(&(bar, offset))
            .copied()
            .unwrap_or(unwritten)
    }

    fn chip_register(&self, bar: usize, offset: u32) -> Option<(usize, usize)> {
        if bar != self.model.bar || !self.window_is_open() {
            return None;
        }
        self.model
            .chips
            .iter()
            .enumerate()
            .find_map(|(chip, start)| {
                let register =
                    (0..4).position(|register| start + register * self.model.stride == offset)?;
                Some((chip, register))
            })
    }

    fn intcsr_byte(&self, bar: usize, offset: u32) -> Option<u32> {
        let present = self.model.bridge == Bridge::Plx9052 && bar == plx::BAR;
        offset
            .checked_sub(plx::INTCSR)
            .filter(|&index| present && index < 4)
    }

    fn window_is_open(&self) -> bool {
        self.model.bridge != Bridge::Mite || {
            let window = [0, 1, 2, 3].map(|index| self.stored(0, MITE_WINDOW + index));
            u32::from_le_bytes(window) == self.start(self.model.bar) | 0x80
        }
    }

    fn decode(&self, address: u32, memory: bool) -> Option<(usize, u32)> {
        self.model.bars.iter().enumerate().find_map(|(bar, &kind)| {
            let ((Bar::Io(size), false) | (Bar::Memory(size), true)) = (kind, memory) else {
                return None;
            };
            let offset = address.checked_sub(self.start(bar))?;
            (offset < size).then_some((bar, offset))
        })
    }

    fn start(&self, bar: usize) -> u32 {
        self.load_config(BAR0 + 4 * bar, 4) & !0xf
    }

    fn clear_config(&mut self) {
        self.write_config(COMMAND, 2, 0);
        for bar in 0..6 {
            self.write_config(BAR0 + 4 * bar, 4, 0);
        }
    }

    fn load_config(&self, offset: usize, width: usize) -> u32 {
        let bytes = self.config.get(offset..offset + width).unwrap_or_default();
        bytes
            .iter()
            .rfold(0, |word, &byte| word << 8 | u32::from(byte))
    }

    fn store_config(&mut self, offset: usize, width: usize, value: u32) {
        self.config[offset..offset + width].copy_from_slice(&value.to_le_bytes()[..width]);
    }
}
