//! A test's handle on an emulated card: a logic analyser on its bus, and hands on its connector.

use std::mem;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::board::{Board, Cycle};
use super::chip::Variants;
use super::model::Model;
use super::wiring::Pin;
use super::{describe, eventually};

/// An emulated card. Clones are the same card. Ports are [`A`](super::A), `B` and `C`.
#[derive(Clone)]
pub struct Card(Arc<Mutex<Board>>);

impl Card {
    pub fn new(model: Model) -> Self {
        Self(Arc::new(Mutex::new(Board::new(model))))
    }

    /// The levels at the connector: ports A, B and C of chip 0, then of chip 1, and so on.
    pub fn pins(&self) -> Vec<u8> {
        self.board().pins.clone()
    }

    /// The levels of one port.
    pub fn port(&self, chip: usize, port: usize) -> u8 {
        self.board().pins[3 * chip + port]
    }

    /// Waits until a port has these levels.
    #[track_caller]
    pub fn await_port(&self, chip: usize, port: usize, levels: u8) {
        let reached = eventually(|| self.port(chip, port) == levels);
        assert!(
            reached,
            "port {port} of chip {chip} never became {levels:02x}: {:02x?}",
            self.pins()
        );
    }

    /// Drives the masked pins from outside. High is the same as released.
    pub fn drive(&self, chip: usize, port: usize, mask: u8, bits: u8) {
        self.change(|board| board.drive(chip, port, mask, bits));
    }

    /// Drives pin 1 of a PCI-DIO24's connector, with pin 2 low to enable it. `None`, as at the
    /// start, leaves pin 2 high.
    pub fn drive_interrupt_pin(&self, level: Option<bool>) {
        self.change(|board| board.interrupt_pin = level);
    }

    /// Strobes bytes into a port, each as soon as the mode is right and IBF is low.
    pub fn feed(&self, chip: usize, port: usize, bytes: &[u8]) {
        self.change(|board| {
            board
                .keyboards
                .entry((chip, port))
                .or_default()
                .extend(bytes)
        });
    }

    /// Connects a peripheral that acknowledges each byte of a strobed output at once.
    pub fn connect_printer(&self, chip: usize, port: usize) {
        self.change(|board| drop(board.printers.insert((chip, port), Vec::new())));
    }

    /// Disconnects that peripheral, and returns what it acknowledged.
    pub fn disconnect_printer(&self, chip: usize, port: usize) -> Vec<u8> {
        self.board()
            .printers
            .remove(&(chip, port))
            .expect("a printer on this port")
    }

    /// Takes everything off the connector, and then joins the pins of each net to each other.
    pub fn join(&self, nets: Vec<Vec<Pin>>) {
        self.change(|board| {
            board.unplug_connector();
            board.wiring.nets = nets;
        });
    }

    /// Holds the masked pins of a port at these levels, whatever drives them. They read so too.
    pub fn stick(&self, chip: usize, port: usize, mask: u8, bits: u8) {
        self.change(|board| board.chips[chip].stuck[port] = (mask, bits));
    }

    /// Swaps the chips for ones with these variants, just after power-on.
    pub fn set_variants(&self, variants: Variants) {
        let mut board = self.board();
        board
            .chips
            .iter_mut()
            .for_each(|chip| chip.variants = variants);
        board.power_cycle();
    }

    /// How many accesses to a chip have followed a posted write with no read of the card between
    /// them, since the last call. On a real bus the two could reach the chip too close together.
    pub fn take_unflushed_writes(&self) -> usize {
        mem::take(&mut self.board().unflushed_writes)
    }

    /// The most ports that have had an output at one moment, from the last call until now.
    pub fn take_most_ports_driving(&self) -> usize {
        let mut board = self.board();
        let most = mem::take(&mut board.wiring.most_ports_driving);
        board.settle();
        most
    }

    /// Resets the chips and the bridge behind the driver's back, as a suspend does.
    pub fn power_cycle(&self) {
        self.board().power_cycle();
    }

    /// The bus cycles since they were last taken. Configuration cycles do not count.
    pub fn take_cycles(&self) -> Vec<Cycle> {
        mem::take(&mut self.board().cycles)
    }

    /// [`take_cycles`](Self::take_cycles) as text: `W0+3=8b W0+0=ff R0+0=ff`.
    pub fn take_trace(&self) -> String {
        describe(&self.take_cycles())
    }

    /// What [`pins`](Self::pins) was after each change since the last call. Empty: no pin moved.
    pub fn take_changes(&self) -> Vec<Vec<u8>> {
        mem::take(&mut self.board().changes)
    }

    /// How many mode words the chips have ever been given.
    pub fn mode_writes(&self) -> usize {
        self.board().mode_writes
    }

    /// Whether the card asserts its interrupt line.
    pub fn irq_asserted(&self) -> bool {
        self.board().irq
    }

    /// The PLX bridge's INTCSR, with no bus cycle.
    pub fn intcsr(&self) -> u32 {
        self.board().intcsr.read()
    }

    pub(super) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    pub(super) fn board(&self) -> MutexGuard<'_, Board> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn change(&self, change: impl FnOnce(&mut Board)) {
        let mut board = self.board();
        change(&mut board);
        board.settle();
    }
}
