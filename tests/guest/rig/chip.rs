//! An 8255A with a pull-up on every pin, written from the datasheet.
//!
//! It shares no code with the product, so that a mistake there cannot cancel out here.

/// Port A: an index into a chip's registers, and into its pins.
pub const A: usize = 0;
/// Port B.
pub const B: usize = 1;
/// Port C.
pub const C: usize = 2;
/// The control register.
pub const CONTROL: usize = 3;

const RESET_WORD: u8 = 0x9b;

/// The ways in which a real chip can differ from the datasheet. The default has none.
#[derive(Clone, Copy, Default)]
pub struct Variants {
    /// A read of an output gives the latch, and not the pin.
    pub reads_latch: bool,
    /// A mode write leaves port B's latch alone, and a reset fills it with ones.
    pub keeps_port_b: bool,
    /// A control read gives no fixed value.
    pub control_noise: bool,
    /// A strobed output raises no INTR before its first acknowledge.
    pub late_intr: bool,
    /// IBF is high after a mode write.
    pub false_ibf: bool,
    /// A pin of port A that the chip lets go of stays low, until the outside drives it.
    pub bus_hold: bool,
}

impl Variants {
    pub const ALL: Self = Self {
        reads_latch: true,
        keeps_port_b: true,
        control_noise: true,
        late_intr: true,
        false_ibf: true,
        bus_hold: true,
    };
}

/// One direction of one strobed port. The pins are masks on port C.
#[derive(Clone, Copy)]
pub(super) struct Handshake {
    pub port: usize,
    pub input: bool,
    /// STB# or ACK#. The status word has INTE in this position.
    pub pulse_pin: u8,
    /// IBF or OBF#.
    flag_pin: u8,
    intr_pin: u8,
    /// The level of the flag pin. High means that the CPU has work to do.
    pub flag: bool,
    inte: bool,
    /// Whether INTR stays low until the next pulse.
    intr_is_late: bool,
}

impl Handshake {
    fn new(port: usize, input: bool) -> Self {
        let (pulse_pin, flag_pin, intr_pin) = match (port, input) {
            (A, true) => (0x10, 0x20, 0x08),
            (A, false) => (0x40, 0x80, 0x08),
            _ => (0x04, 0x02, 0x01),
        };
        Self {
            port,
            input,
            pulse_pin,
            flag_pin,
            intr_pin,
            flag: !input,
            inte: false,
            intr_is_late: false,
        }
    }
}

pub(super) struct Chip {
    control: u8,
    outside: [u8; 3],
    input_latch: [u8; 2],
    output_latch: [u8; 3],
    handshakes: Vec<Handshake>,
    /// INTR pins whose level bit set/reset has put in the port C latch, until their next event.
    forced: u8,
    /// For each port, the pins that a fault holds, and their levels.
    pub stuck: [(u8, u8); 3],
    pub variants: Variants,
    control_reads: usize,
    /// The pins of port A that the bus hold keeps low.
    held_low: u8,
}

impl Chip {
    pub fn new() -> Self {
        Self {
            control: RESET_WORD,
            outside: [0xff; 3],
            input_latch: [0; 2],
            output_latch: [0; 3],
            handshakes: Vec::new(),
            forced: 0,
            stuck: [(0, 0); 3],
            variants: Variants::default(),
            control_reads: 0,
            held_low: 0,
        }
    }

    /// Pulses RESET. What the outside drives stays.
    pub fn reset(&mut self) {
        self.write(CONTROL, RESET_WORD);
        self.output_latch[B] = put(0, 0xff, self.variants.keeps_port_b);
    }

    pub fn write(&mut self, register: usize, byte: u8) {
        match register {
            CONTROL if byte & 0x80 != 0 => self.set_mode(byte),
            CONTROL => self.set_bit(1 << (byte >> 1 & 7), byte & 1 != 0),
            C => {
                // A port write reaches only the halves whose group is in mode 0.
                let reach = put(put(0, 0xf0, self.mode(A) == 0), 0x0f, self.mode(B) == 0);
                self.output_latch[C] = self.output_latch[C] & !reach | byte & reach;
            }
            port => {
                self.output_latch[port] = byte;
                self.serve(port, false);
            }
        }
        self.settle();
    }

    pub fn read(&mut self, register: usize) -> u8 {
        match register {
            CONTROL if self.variants.control_noise => {
                self.control_reads += 1;
                [0x7f, 0x1a, 0xff, 0xf7][self.control_reads % 4]
            }
            // The NMOS part leaves the bus floating.
            CONTROL => 0xff,
            C => self
                .handshakes
                .iter()
                .fold(self.read_back(C), |byte, h| put(byte, h.pulse_pin, h.inte)),
            port if self.serve(port, true) => {
                let byte = self.input_latch[port];
                self.settle();
                byte
            }
            port => self.read_back(port),
        }
    }

    /// Drives the masked pins from outside. High is the same as released.
    pub fn drive(&mut self, port: usize, mask: u8, bits: u8) {
        let changed = (self.outside[port] ^ bits) & mask;
        self.outside[port] ^= changed;
        if port == A {
            self.held_low &= !mask;
        }
        for h in &self.handshakes {
            if port == C && changed & h.pulse_pin != 0 {
                self.forced &= !h.intr_pin;
            }
        }
        self.settle();
    }

    /// The levels at the connector. Where the chip drives a pin, the chip wins.
    pub fn pins(&self, port: usize) -> u8 {
        let (stuck, stuck_at) = self.stuck[port];
        self.pins_without_faults(port) & !stuck | stuck_at & stuck
    }

    fn read_back(&self, port: usize) -> u8 {
        let latched = put(0, self.driven(port), self.variants.reads_latch);
        self.pins(port) & !latched | self.pins_without_faults(port) & latched
    }

    fn pins_without_faults(&self, port: usize) -> u8 {
        let mut level = self.output_latch[port];
        for h in self.handshakes.iter().filter(|_| port == C) {
            level = put(level, h.flag_pin, h.flag);
            if self.forced & h.intr_pin == 0 {
                level = put(level, h.intr_pin, self.requests(h.intr_pin));
            }
        }
        let driven = self.driven(port);
        let outside = self.outside[port] & !put(0, self.held_low, port == A);
        level & driven | outside & !driven
    }

    /// Whether INTR A or INTR B is high.
    pub fn intr(&self) -> bool {
        self.handshakes
            .iter()
            .any(|h| self.pins(C) & h.intr_pin != 0)
    }

    /// The handshake, if the mode has it.
    pub fn handshake(&self, port: usize, input: bool) -> Option<Handshake> {
        self.handshakes
            .iter()
            .copied()
            .find(|h| h.port == port && h.input == input)
    }

    /// The pins of a port that the chip drives.
    pub fn driven(&self, port: usize) -> u8 {
        let output = |input_bit: u8| self.control & input_bit == 0;
        match port {
            A if self.mode(A) == 2 => put(0, 0xff, self.outside[C] & 0x40 == 0),
            A => put(0, 0xff, output(0x10)),
            B => put(0, 0xff, output(0x02)),
            _ => {
                let plain = put(put(0, 0xf0, output(0x08)), 0x0f, output(0x01));
                let claim = |mask: u8, h: &Handshake| mask & !h.pulse_pin | h.flag_pin | h.intr_pin;
                self.handshakes.iter().fold(plain, claim)
            }
        }
    }

    fn mode(&self, port: usize) -> u8 {
        if port == A {
            (self.control >> 5 & 3).min(2)
        } else {
            self.control >> 2 & 1
        }
    }

    fn set_mode(&mut self, word: u8) {
        self.held_low = put(
            0,
            !self.pins(A) & (self.driven(A) | self.held_low),
            self.variants.bus_hold,
        );
        self.control = word;
        self.output_latch = [
            0,
            put(0, self.output_latch[B], self.variants.keeps_port_b),
            0,
        ];
        self.forced = 0;
        self.handshakes = match self.mode(A) {
            0 => vec![],
            1 => vec![Handshake::new(A, word & 0x10 != 0)],
            _ => vec![Handshake::new(A, true), Handshake::new(A, false)],
        };
        if self.mode(B) == 1 {
            self.handshakes.push(Handshake::new(B, word & 0x02 != 0));
        }
        for h in &mut self.handshakes {
            h.flag |= self.variants.false_ibf;
            h.intr_is_late = !h.input && self.variants.late_intr;
        }
    }

    fn set_bit(&mut self, pin: u8, high: bool) {
        self.output_latch[C] = put(self.output_latch[C], pin, high);
        for h in &mut self.handshakes {
            if pin == h.intr_pin {
                self.forced |= pin;
            } else if pin == h.pulse_pin {
                h.inte = high;
                self.forced &= !h.intr_pin;
            } else if pin == h.flag_pin {
                h.flag = high;
                self.forced &= !h.intr_pin;
            }
        }
    }

    /// An access by the CPU lowers the flag. False if the mode has no such handshake.
    fn serve(&mut self, port: usize, input: bool) -> bool {
        let Some(h) = self
            .handshakes
            .iter_mut()
            .find(|h| h.port == port && h.input == input)
        else {
            return false;
        };
        h.flag = false;
        self.forced &= !h.intr_pin;
        true
    }

    /// STB# and ACK# act for as long as they are low.
    fn settle(&mut self) {
        for index in 0..self.handshakes.len() {
            let h = self.handshakes[index];
            if self.outside[C] & h.pulse_pin == 0 {
                self.handshakes[index].flag = true;
                self.handshakes[index].intr_is_late = false;
                if h.input {
                    self.input_latch[h.port] = self.pins(h.port);
                }
            }
        }
    }

    fn requests(&self, intr_pin: u8) -> bool {
        let ready = |h: &Handshake| {
            h.inte && h.flag && !h.intr_is_late && self.outside[C] & h.pulse_pin != 0
        };
        self.handshakes
            .iter()
            .any(|h| h.intr_pin == intr_pin && ready(h))
    }
}

fn put(byte: u8, mask: u8, high: bool) -> u8 {
    if high { byte | mask } else { byte & !mask }
}
