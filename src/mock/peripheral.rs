//! The simulated peripheral at the far end of a handshake. It is part of the mock's state, so it
//! responds within the bus cycle.

use super::{
    file::at,
    memory::Transaction,
    model::{ACK_A, Chip, STB_A, STROBE_B},
};
use crate::{
    chip::{Handshake, Pin, Port},
    error::{Result, bail},
};

// The words of a queue's head. The owner is 0, or 1 + 4 * slot + handshake.
const OWNER: usize = 0;
const TAKEN: usize = 8;
const ADDED: usize = 16;
/// How many more bytes the peripheral may acknowledge.
const CREDIT: usize = 24;

/// The bytes that a peripheral has yet to send, or has received.
#[derive(Clone, Copy)]
pub(super) struct Queue(usize);

impl Queue {
    /// The queue of this handshake. It takes over an idle one if it has none.
    pub(super) fn find(
        memory: &mut Transaction,
        slot: usize,
        handshake: Handshake,
    ) -> Result<Self> {
        let owner = 1 + 4 * slot as u64 + handshake as u64;
        let mut all = (0..at::MAX_QUEUES).map(Self);
        if let Some(queue) = all.clone().find(|queue| queue.get(memory, OWNER) == owner) {
            return Ok(queue);
        }
        let Some(queue) =
            all.find(|queue| queue.len(memory) == 0 && queue.get(memory, CREDIT) == 0)
        else {
            bail!(
                Limit,
                "the mock has {} peripherals, all busy", at::MAX_QUEUES;
                "finish one of their transfers"
            );
        };
        queue.set(memory, OWNER, owner);
        Ok(queue)
    }

    fn get(self, memory: &Transaction, word: usize) -> u64 {
        memory.get(at::QUEUE_HEADS + self.0 * at::QUEUE_HEAD_SIZE + word)
    }

    fn set(self, memory: &mut Transaction, word: usize, value: u64) {
        memory.set(at::QUEUE_HEADS + self.0 * at::QUEUE_HEAD_SIZE + word, value);
    }

    pub(super) fn len(self, memory: &Transaction) -> usize {
        let len = self
            .get(memory, ADDED)
            .wrapping_sub(self.get(memory, TAKEN));
        if len < at::QUEUE_SIZE as u64 {
            len as usize
        } else {
            at::QUEUE_SIZE
        }
    }

    /// Lets the peripheral acknowledge bytes until the queue has held `total`, counting those in it.
    pub(super) fn allow(self, memory: &mut Transaction, total: u64) {
        let credit = total.saturating_sub(self.len(memory) as u64);
        self.set(memory, CREDIT, credit);
    }

    /// Adds as many of `bytes` as fit, and says how many.
    pub(super) fn push(self, memory: &mut Transaction, bytes: &[u8]) -> usize {
        let count = bytes.len().min(at::QUEUE_SIZE - self.len(memory));
        let added = self.get(memory, ADDED);
        let (start, first) = self.span(added, count);
        memory.unjournalled().write(start, &bytes[..first]);
        if first < count {
            memory
                .unjournalled()
                .write(self.span(0, 0).0, &bytes[first..count]);
        }
        self.set(memory, ADDED, added.wrapping_add(count as u64));
        count
    }

    /// Moves the oldest bytes to `bytes`, and says how many.
    pub(super) fn pop(self, memory: &mut Transaction, bytes: &mut [u8]) -> usize {
        let count = bytes.len().min(self.len(memory));
        let taken = self.get(memory, TAKEN);
        let (start, first) = self.span(taken, count);
        memory.unjournalled().read(start, &mut bytes[..first]);
        if first < count {
            memory
                .unjournalled()
                .read(self.span(0, 0).0, &mut bytes[first..count]);
        }
        self.set(memory, TAKEN, taken.wrapping_add(count as u64));
        count
    }

    /// Where the byte at `position` is kept, and how many of `count` lie before the ring's end.
    fn span(self, position: u64, count: usize) -> (usize, usize) {
        let start = (position % at::QUEUE_SIZE as u64) as usize;
        (
            at::QUEUES + self.0 * at::QUEUE_SIZE + start,
            count.min(at::QUEUE_SIZE - start),
        )
    }
}

/// Lets the chip's peripherals strobe and acknowledge. Gives the INTR pins of those that did.
pub(super) fn run(memory: &mut Transaction, slot: usize, chip: &mut Chip) -> u8 {
    let (stb, ack) = (chip.stb_pins(), chip.ack_pins());
    let mut intrs = 0;
    let mut index = 0;
    while index < at::MAX_QUEUES {
        let queue = Queue(index);
        index += 1;
        let owner = queue.get(memory, OWNER);
        if owner == 0 {
            break; // queues are taken in order
        }
        let (port, strobe, sends, intr) = match owner.wrapping_sub(1 + 4 * slot as u64) {
            0 => (Port::A, stb & STB_A, true, Pin::C3),
            1 => (Port::A, ack & ACK_A, false, Pin::C3),
            2 => (Port::B, stb & STROBE_B, true, Pin::C0),
            3 => (Port::B, ack & STROBE_B, false, Pin::C0),
            _ => continue,
        };
        if strobe == 0 || !chip.awaits(strobe) {
            continue;
        }
        let act = if sends { send } else { receive };
        if act(memory, queue, chip, port, strobe) {
            intrs |= intr.bit.mask();
        }
    }
    intrs
}

fn send(memory: &mut Transaction, queue: Queue, chip: &mut Chip, port: Port, stb: u8) -> bool {
    if queue.len(memory) == 0 {
        return false;
    }
    let mut byte = [0];
    queue.pop(memory, &mut byte);
    let resting = chip.outside(port);
    chip.drive_actively(port, 0xff, byte[0]);
    chip.drive(Port::C, stb, 0);
    chip.drive(Port::C, stb, stb);
    chip.drive(port, 0xff, resting);
    true
}

fn receive(memory: &mut Transaction, queue: Queue, chip: &mut Chip, port: Port, ack: u8) -> bool {
    let credit = queue.get(memory, CREDIT);
    if credit == 0 || queue.len(memory) == at::QUEUE_SIZE {
        return false;
    }
    chip.drive(Port::C, ack, 0);
    queue.push(memory, &[chip.pins(port)]);
    chip.drive(Port::C, ack, ack);
    queue.set(memory, CREDIT, credit - 1);
    true
}
