//! Tests the probe and the diagnosis on circuits that the mock cannot simulate: shorts, floating
//! pins, and empty buses that look like a chip.

use std::cell::RefCell;
use std::rc::Rc;

use super::place::Plug;
use super::report::{Check, Verdict};
use super::{diagnose, probe};
use crate::card::Layout;
use crate::chip::Port;
use crate::control::platform::Ports;
use crate::driver::Driver;
use crate::error::{Result, bail};
use crate::hal::{Irq, PortIo};

/// Mode 0 chips, with pins numbered from A0 of chip 0: B0 is 8, and A0 of chip 1 is 24.
#[derive(Default)]
struct Circuit {
    /// Each chip's control word and latches.
    chips: Vec<(u8, [u8; 3])>,
    nets: Vec<Vec<usize>>,
    /// Pins that are tied to ground.
    grounded: Vec<usize>,
    high_wins: bool,
    /// An output reads its pin, and not its latch.
    reads_pins: bool,
    /// Undriven pins are noise, and not pulled up.
    noise: Option<fastrand::Rng>,
    cmos: bool,
    /// Every control byte is a direction word, as on cards that emulate mode 0.
    emulated: bool,
    /// The bus holds the last byte written, and no chip is on it.
    echo: Option<u8>,
    /// The write with this number fails.
    failing_write: Option<usize>,
    writes: usize,
    control_bytes: Vec<u8>,
    control_reads: usize,
    most_ports_driving: usize,
}

impl Circuit {
    fn new(chips: usize) -> Self {
        Self {
            chips: vec![(0x9b, [0; 3]); chips],
            ..Self::default()
        }
    }

    /// One chip with a plug from A to B.
    fn plugged() -> Self {
        Self {
            nets: (0..8).map(|bit| vec![bit, 8 + bit]).collect(),
            ..Self::new(1)
        }
    }

    fn driven(&self, pin: usize) -> Option<bool> {
        let (control, latches) = self.chips[pin / 24];
        let input_bit = [0x10, 0x10, 0x02, 0x02, 0x01, 0x08][pin % 24 / 4];
        (control & input_bit == 0).then(|| latches[pin % 24 / 8] >> (pin % 8) & 1 != 0)
    }

    fn level(&mut self, pin: usize) -> bool {
        if let Some(latch) = self.driven(pin).filter(|_| !self.reads_pins) {
            return latch;
        }
        let net = self.nets.iter().find(|net| net.contains(&pin));
        let net = net.cloned().unwrap_or(vec![pin]);
        let drivers: Vec<_> = net.iter().filter_map(|&pin| self.driven(pin)).collect();
        match drivers.first() {
            _ if net.iter().any(|pin| self.grounded.contains(pin)) => false,
            Some(_) if drivers.contains(&self.high_wins) => self.high_wins,
            Some(&level) => level,
            None => self.noise.as_mut().is_none_or(fastrand::Rng::bool),
        }
    }

    fn ports_driving(&self) -> usize {
        let drives = |port: &usize| (0..8).any(|bit| self.driven(8 * port + bit).is_some());
        (0..3 * self.chips.len()).filter(drives).count()
    }
}

struct Bus(Rc<RefCell<Circuit>>);

impl PortIo for Bus {
    fn read(&mut self, offset: u16) -> Result<u8> {
        let circuit = &mut *self.0.borrow_mut();
        // A card decodes only the address lines that it needs.
        let (chip, register) = (
            offset as usize / 4 % circuit.chips.len(),
            offset as usize % 4,
        );
        circuit.control_reads += usize::from(register == 3);
        Ok(match (circuit.echo, register) {
            (Some(last), _) => last,
            (None, 3) if circuit.cmos => circuit.chips[chip].0,
            (None, 3) => 0xff,
            (None, port) => (0..8)
                .map(|bit| u8::from(circuit.level(24 * chip + 8 * port + bit)) << bit)
                .sum(),
        })
    }

    fn write(&mut self, offset: u16, byte: u8) -> Result<()> {
        let circuit = &mut *self.0.borrow_mut();
        circuit.writes += 1;
        if circuit.failing_write == Some(circuit.writes) {
            bail!(Hardware, "the bus failed");
        }
        circuit.echo = circuit.echo.and(Some(byte));
        let (chip, register) = (
            offset as usize / 4 % circuit.chips.len(),
            offset as usize % 4,
        );
        let state = &mut circuit.chips[chip];
        match register {
            3 if byte & 0x80 != 0 || circuit.emulated => *state = (byte, [0; 3]),
            3 => state.1[2] = state.1[2] & !(1 << (byte >> 1)) | (byte & 1) << (byte >> 1),
            port => state.1[port] = byte,
        }
        circuit
            .control_bytes
            .extend((register == 3).then_some(byte));
        circuit.most_ports_driving = circuit.most_ports_driving.max(circuit.ports_driving());
        Ok(())
    }
}

impl Ports for Driver<Bus> {
    fn backend_name(&self) -> &'static str {
        "circuit"
    }

    fn driver(&mut self) -> Result<&mut Driver<dyn PortIo>> {
        Ok(self)
    }

    fn irq(&mut self, _: &[(usize, Port)]) -> Result<Box<dyn Irq>> {
        bail!(Unsupported, "no interrupt")
    }
}

/// Probes a circuit, which must end with every pin an input.
fn probe_as(layout: Layout, circuit: Circuit) -> (Result<probe::Readings>, Circuit) {
    let circuit = Rc::new(RefCell::new(circuit));
    let mut card = Driver::new(Bus(circuit.clone()), layout.clone());
    let readings = probe::run(&mut card, &layout);
    assert_eq!(circuit.borrow().ports_driving(), 0);
    (readings, circuit.take())
}

fn texts(checks: &[Check]) -> Vec<String> {
    let faults = checks.iter().flat_map(|check| &check.faults);
    faults.map(|fault| fault.text.clone()).collect()
}

fn faults(circuit: Circuit, plugs: &[&str]) -> Vec<String> {
    let plugs: Vec<Plug> = plugs.iter().map(|plug| plug.parse().unwrap()).collect();
    let (readings, circuit) = probe_as(Layout::plain(circuit.chips.len()), circuit);
    assert_eq!(circuit.most_ports_driving, 1);
    texts(&diagnose::checks(&readings.unwrap(), &plugs))
}

const NONE: [&str; 0] = [];

#[test]
fn a_good_card_and_plug_pass_even_if_the_free_pins_float() {
    for seed in 0..5 {
        let noise = Some(fastrand::Rng::with_seed(seed));
        assert_eq!(
            faults(
                Circuit {
                    noise,
                    ..Circuit::plugged()
                },
                &["A:B"]
            ),
            NONE
        );
    }
}

#[test]
fn a_short_is_named_whichever_level_wins_and_whatever_reads_back() {
    for (high_wins, reads_pins) in [(false, false), (false, true), (true, false), (true, true)] {
        let mut circuit = Circuit {
            high_wins,
            reads_pins,
            ..Circuit::plugged()
        };
        let other = circuit.nets.remove(3);
        circuit.nets[2].extend(other);
        let found = faults(circuit, &["A:B"]);
        assert!(
            found.contains(&"A2, A3, B2 and B3 are shorted".into()),
            "{found:?}"
        );
        assert!(
            !found.concat().contains(['0', '1', '4', '5', '6', '7']),
            "{found:?}"
        );
    }
}

#[test]
fn a_short_between_ports_needs_no_plug() {
    let nets = vec![vec![7, 16], vec![9, 24 + 23]];
    let found = faults(
        Circuit {
            nets,
            ..Circuit::new(2)
        },
        &[],
    );
    assert_eq!(
        found,
        ["0.A7 and 0.C0 are shorted", "0.B1 and 1.C7 are shorted"]
    );
}

#[test]
fn any_one_open_wire_and_any_crossed_pair_is_named_and_nothing_else() {
    for bit in 0..8 {
        let mut circuit = Circuit::plugged();
        circuit.nets.remove(bit);
        assert_eq!(
            faults(circuit, &["A:B"]),
            [format!("A{bit} to B{bit} is open, or held high")]
        );
        for other in bit + 1..8 {
            let mut circuit = Circuit::plugged();
            (circuit.nets[bit][1], circuit.nets[other][1]) = (8 + other, 8 + bit);
            let crossed = |a, b| format!("A{a} is crossed to B{b}, in place of B{a}");
            assert_eq!(
                faults(circuit, &["A:B"]),
                [crossed(bit, other), crossed(other, bit)]
            );
        }
    }
}

#[test]
fn a_grounded_wire_is_found_even_where_an_output_reads_its_latch() {
    let circuit = Circuit {
        grounded: vec![13],
        ..Circuit::plugged()
    };
    assert_eq!(faults(circuit, &["A:B"]), ["A5 to B5 is stuck low"]);
}

#[test]
fn a_plug_that_is_not_named_is_mentioned_but_is_not_a_fault() {
    let (readings, _) = probe_as(Layout::plain(1), Circuit::plugged());
    let checks = diagnose::checks(&readings.unwrap(), &[]);
    assert_eq!(texts(&checks), NONE);
    assert_eq!(
        checks[4].note.as_deref(),
        Some("a plug is fitted; add --loopback A:B")
    );
}

#[test]
fn an_echoing_bus_and_a_mirrored_chip_are_reported_as_missing_chips() {
    for plugs in [&[][..], &["A:B"]] {
        let found = faults(
            Circuit {
                echo: Some(0xff),
                ..Circuit::new(1)
            },
            plugs,
        );
        assert!(found[0].starts_with("no card answers: every port reads the last byte"));
    }
    let (readings, _) = probe_as(Layout::plain(2), Circuit::new(1));
    let found = texts(&diagnose::checks(&readings.unwrap(), &[]));
    assert!(found[0].starts_with("chip 1 does not answer: it only mirrors chip 0"));
}

#[test]
fn two_chips_may_be_plugged_to_each_other() {
    let nets = (0..24).map(|pin| vec![pin, 24 + pin]).collect();
    let plugs = ["0.A:1.A", "0.B:1.B", "1.C:0.C"];
    assert_eq!(
        faults(
            Circuit {
                nets,
                ..Circuit::new(2)
            },
            &plugs
        ),
        NONE
    );
}

#[test]
fn the_control_register_identifies_the_cmos_part() {
    for cmos in [false, true] {
        let (readings, _) = probe_as(
            Layout::plain(1),
            Circuit {
                cmos,
                ..Circuit::new(1)
            },
        );
        assert_eq!(readings.unwrap().reads_mode_back[&0], cmos);
    }
}

#[test]
fn an_emulated_card_gets_no_set_reset_and_no_control_read() {
    let circuit = Circuit {
        emulated: true,
        ..Circuit::new(1)
    };
    let (readings, circuit) = probe_as(Layout::of_model("pci-dio24h").unwrap(), circuit);
    let checks = diagnose::checks(&readings.unwrap(), &[]);
    assert_eq!(
        (checks[2].result, texts(&checks).len()),
        (Verdict::Skipped, 0)
    );
    assert_eq!(
        circuit.control_bytes,
        [0x9b, 0x8b, 0x9b, 0x99, 0x9b, 0x92, 0x9b]
    );
    assert_eq!(circuit.control_reads, 0);
}

#[test]
fn a_card_that_is_wrongly_said_to_have_set_reset_gets_one_such_command() {
    let circuit = Circuit {
        emulated: true,
        ..Circuit::new(1)
    };
    let (readings, circuit) = probe_as(Layout::plain(1), circuit);
    let found = texts(&diagnose::checks(&readings.unwrap(), &[]));
    assert!(
        found[0].starts_with("the command to take C0 high"),
        "{found:?}"
    );
    let commands = circuit.control_bytes.iter().filter(|&&byte| byte < 0x80);
    assert_eq!(commands.count(), 1);
}

#[test]
fn after_a_bus_error_at_any_write_every_pin_is_an_input() {
    let (_, whole) = probe_as(Layout::plain(1), Circuit::new(1));
    for write in (1..=whole.writes).rev().step_by(3) {
        let mut circuit = Circuit {
            failing_write: Some(write),
            ..Circuit::new(1)
        };
        circuit.chips[0].0 = 0x80;
        assert!(probe_as(Layout::plain(1), circuit).0.is_err());
    }
}
