//! The exact bus cycles of each bridge and interrupt quirk. The values are the manuals'.

use std::{cell::RefCell, collections::VecDeque, rc::Rc};

use super::*;
use crate::{
    backend::{
        pci::Resource,
        route::Opened,
        sequencer::{Bridge, Sequencer},
        window::Window,
    },
    card::{Backend, IrqKey, MODELS},
    chip::Port,
    error::ErrorKind::{Busy, Hardware, Io, Unsupported},
};

/// Logs cycles as `W1+4c=00000041`, with no digit for the chips' window.
#[derive(Clone, Default)]
struct Bus {
    window: String,
    cycles: Rc<RefCell<Vec<String>>>,
    /// What the next reads return. After these they return 0.
    answers: Rc<RefCell<VecDeque<u32>>>,
}

impl Bus {
    fn load(&self, offset: u16, width: &str) -> u32 {
        let cycle = format!("R{}+{offset:x}{width}", self.window);
        self.cycles.borrow_mut().push(cycle);
        self.answers.borrow_mut().pop_front().unwrap_or(0)
    }

    fn store(&self, offset: u16, value: String) -> io::Result<()> {
        let cycle = format!("W{}+{offset:x}={value}", self.window);
        self.cycles.borrow_mut().push(cycle);
        Ok(())
    }
}

impl Window for Bus {
    fn read(&self, offset: u16) -> io::Result<u8> {
        Ok(self.load(offset, "") as u8)
    }

    fn write(&self, offset: u16, byte: u8) -> io::Result<()> {
        self.store(offset, format!("{byte:02x}"))
    }

    fn read32(&self, offset: u16) -> io::Result<u32> {
        Ok(self.load(offset, "/32"))
    }

    fn write32(&self, offset: u16, value: u32) -> io::Result<()> {
        self.store(offset, format!("{value:08x}"))
    }
}

struct Bench {
    machine: Machine,
    device: Device,
    bus: Bus,
}

impl Bench {
    /// A card whose interrupt comes through `uio_pci_generic`, or through our module on ISA.
    fn new(model: &str) -> Self {
        Self::with(model, "uio_pci_generic", true)
    }

    fn with(model: &str, driver: &str, memory_bars: bool) -> Self {
        let machine = Machine::new();
        let entry = crate::card::Model::find(model).unwrap();
        let spec = described(model, |keys| {
            if entry.pci_id().is_none() {
                keys.base = Some("0x300".into());
                keys.irq = entry.interrupts.map(|_| IrqKey::Line(7));
            }
        });
        machine.write("sys/devices/platform/dio8255_irq.7/uio/uio0/name", "");
        machine.write("dev/uio0", [0; 64]);
        let function = entry.pci_id().map(|id| {
            machine.plug(SLOT, (&id.to_string(), &[]));
            machine.bind(SLOT, driver);
            if driver != "pci-stub" {
                machine.write(sysfs(SLOT, "uio/uio0/name"), "");
            }
            machine.host.functions().remove(0)
        });
        let bus = Bus::default();
        let others = bus.clone();
        let bridge = Bridge {
            chip_bar: 1,
            resources: [0, 1, 2, 3, 4, 5].map(|bar| {
                Some(Resource {
                    start: 0xfe00_0000 + bar * 0x1000,
                    len: 0x1000,
                    memory: memory_bars,
                })
            }),
            open: Box::new(move |bar| {
                let window = bar.to_string();
                Ok(Box::new(Bus {
                    window,
                    ..others.clone()
                }))
            }),
        };
        let opened = Opened {
            route: Backend::Sysfs,
            registers: Sequencer::new(Box::new(bus.clone()), Some(bridge)),
            function,
            vfio: None,
        };
        let device = Device::new(machine.host.clone(), &spec, opened).unwrap();
        Self {
            machine,
            device,
            bus,
        }
    }

    fn answer(&self, values: &[u32]) {
        *self.bus.answers.borrow_mut() = values.iter().copied().collect();
    }

    fn trace(&self) -> String {
        self.bus.cycles.take().join(" ")
    }

    /// The cycles of preparing, enabling, acknowledging and dropping the interrupt.
    fn life(&mut self, answers: [&[u32]; 4]) -> [String; 4] {
        self.answer(answers[0]);
        self.device.prepare().unwrap();
        let prepared = self.trace();
        self.answer(answers[1]);
        let mut irq = self.device.irq().unwrap();
        let enabled = self.trace();
        self.answer(answers[2]);
        irq.acknowledge().unwrap();
        let acknowledged = self.trace();
        self.answer(answers[3]);
        drop(irq);
        [prepared, enabled, acknowledged, self.trace()]
    }
}

const ZEROS: [&[u32]; 4] = [&[]; 4];

#[test]
fn only_a_card_whose_chips_may_be_hidden_has_a_bus_cycle_at_open() {
    for model in &MODELS {
        let is_ni = model.pci_id().is_some_and(|id| id.vendor == 0x1093);
        let expected = match model.key {
            _ if is_ni => "W0+c0=fe001080",
            "104-dio-48e" | "104-dio-24e" => "R+d",
            _ => "",
        };
        assert_eq!(Bench::new(model.key).trace(), expected, "{}", model.key);
    }
}

#[test]
fn unconfirmed_interrupt_registers_are_never_touched() {
    for model in [
        "pc-dio24", "pc-dio96", "pcl-722", "pc214e", "gpio-mm", "iod-144", "pci-7248",
    ] {
        assert_eq!(Bench::new(model).life(ZEROS), ["", "", "", ""], "{model}");
    }
    let mut ni = Bench::new("ni-pci-dio-96");
    ni.trace();
    assert_eq!(ni.life(ZEROS), ["W0+c0=fe001080", "", "", ""]);
}

#[test]
fn the_pci_dio24_family_changes_only_its_own_intcsr_bits() {
    for model in [
        "pci-dio24",
        "pci-dio24h",
        "pci-dio24s",
        "pci-dio24lp",
        "pcie-dio24",
    ] {
        assert_eq!(
            Bench::new(model).life([&[0x30_0041], &[0x30_0000], &[0x30_0147], &[0x30_0143]]),
            [
                "R1+4c/32 W1+4c=00300000",
                "R1+4c/32 W1+4c=00300543",
                "R1+4c/32 W1+4c=00300547",
                "R1+4c/32 W1+4c=00300102",
            ]
        );
    }
}

#[test]
fn the_pci236_writes_whole_words_and_acknowledges_only_when_pending() {
    let mut bench = Bench::new("pci236");
    let [off, on] = ["W1+4c=00000512", "W1+4c=00000553"];
    assert_eq!(
        bench.life([&[], &[], &[0x157], &[]]),
        [off, on, &format!("R1+4c/32 {on}"), off]
    );
    assert_eq!(bench.life([&[], &[], &[0x153], &[]])[2], "R1+4c/32");
}

#[test]
fn under_our_module_the_pci_enable_bit_is_left_to_the_kernel() {
    for (model, enabled) in [("pci-dio24", "00000503"), ("pci236", "00000513")] {
        let mut bench = Bench::with(model, "dio8255_irq", false);
        let life = bench.life([&[], &[0], &[0x107], &[0x143]]);
        assert_eq!(life[1], format!("R1+4c/32 W1+4c={enabled}"));
        for cycles in &life[2..] {
            let word = u32::from_str_radix(cycles.rsplit('=').next().unwrap(), 16);
            assert_eq!(word.unwrap() & 0x40, 0, "{cycles}");
        }
    }
}

#[test]
fn the_pci_dio96_enables_only_the_intr_lines_of_streams() {
    let mut bench = Bench::new("pci-dio96");
    assert_fails(bench.device.irq(), Unsupported, &["stream"]);
    bench.device.use_handshake(0, Port::B);
    bench.device.use_handshake(3, Port::A);
    let quiet = "R1+4c/32 W1+4c=00001000 W+14=00 W+15=00";
    assert_eq!(
        bench.life([&[0x1041], &[0x1000], &[], &[0x1041]]),
        [quiet, "W+14=42 W+15=04 R1+4c/32 W1+4c=00001041", "", quiet]
    );
}

#[test]
fn amplicon_cards_enable_the_sources_that_are_chips_and_no_counter() {
    let pcie = "W+f0=00 W0+50=00000080 W+100=01";
    for (model, prepared, register, mask) in [
        ("pc212e", "W+1e=00", "1e", "03"),
        ("pc215e", "W+1e=00", "1e", "0f"),
        ("pc272e", "W+1e=00", "1e", "3f"),
        ("pci215", "W+1e=00", "1e", "0f"),
        ("pci272", "W+1e=00", "1e", "3f"),
        ("pcie236", pcie, "f0", "03"),
        ("pcie215", pcie, "f0", "0f"),
        ("pcie296", pcie, "f0", "0f"),
    ] {
        let expected = [
            prepared.to_owned(),
            format!("W+{register}={mask}"),
            format!("R+{register}"),
            format!("W+{register}=00"),
        ];
        assert_eq!(Bench::new(model).life(ZEROS), expected, "{model}");
    }
}

#[test]
fn amplicon_latches_are_cleared_until_no_new_one_shows() {
    let mut bench = Bench::new("pci215");
    assert_eq!(
        bench.life([&[], &[], &[0x02, 0x28, 0x0a], &[]])[2],
        "R+1e W+1e=0d R+1e W+1e=05 R+1e W+1e=0f"
    );
    let absent = bench.life([&[], &[], &[0xff; 9], &[]]);
    assert_eq!(absent[2], "R+1e W+1e=00 R+1e W+1e=0f");
}

#[test]
fn acces_cards_follow_their_sequences() {
    let (ack, masked) = ("W+f=00", "W+b=ff W+f=00");
    let (shut, open) = ("R1+4c/32 W1+4c=00000000", "R1+4c/32 W1+4c=00000041");
    for (models, quiet, enabled, acknowledged) in [
        ("104-idi-48", "W+7=00", "W+7=3f", "R+7"),
        (
            "acces-pci-dio-24h acces-pci-dio-24d",
            &format!("{shut} W+d=00 W+f=00"),
            &format!("W+f=00 W+e=00 {open}"),
            ack,
        ),
        (
            "acces-pci-dio-48 acces-pci-dio-24s acces-pci-dio-48s",
            &format!("{shut} {masked}"),
            &format!("W+f=00 W+b=00 {open}"),
            ack,
        ),
        (
            "acces-pcie-dio-24 acces-pcie-dio-24d",
            "W+e=00 W+f=00",
            "W+f=00 W+e=03 W1+69=09",
            ack,
        ),
        (
            "acces-pcie-dio-48 acces-pcie-dio-24s acces-pcie-dio-48s",
            masked,
            "W+f=00 W+b=00 W1+69=09",
            ack,
        ),
    ] {
        for model in models.split(' ') {
            let expected = [quiet, enabled, acknowledged, quiet];
            assert_eq!(Bench::new(model).life(ZEROS), expected, "{model}");
        }
    }
    for model in ["104-dio-48e", "104-dio-24e"] {
        let mut bench = Bench::new(model);
        bench.trace();
        assert_eq!(bench.life(ZEROS), ["R+d R+b", "W+f=00 W+b=00", ack, "R+b"]);
    }
    let mut io_bridge = Bench::with("acces-pcie-dio-24", "uio_pci_generic", false);
    assert_eq!(io_bridge.life(ZEROS)[1], "W+f=00 W+e=03 W0+69=09");
}

#[test]
fn advantech_cards_are_silenced_and_never_enabled() {
    let main = "W+10=88 W+11=80 W+12=80 W+13=80";
    for (model, quiet) in [
        ("pci-1739u", "W+20=88"),
        ("pci-1751", "W+20=88"),
        ("pci-1753", main),
    ] {
        assert_eq!(Bench::new(model).life(ZEROS), [quiet, "", "", quiet]);
    }
    let mut extended = Bench::new("pci-1753e");
    assert_eq!(
        extended.life([&[0xfa, 0xfd], &[], &[], &[]])[0],
        format!("{main} W+35=05 R+35 W+35=02 R+35 W+30=88 W+31=80 W+32=80 W+33=80")
    );
    extended.answer(&[0xff]);
    assert_fails(extended.device.prepare(), Hardware, &["extension board"]);
}

#[test]
fn preparing_again_leaves_a_live_interrupt_enabled() {
    let mut bench = Bench::new("pci215");
    let irq = bench.device.irq().unwrap();
    assert_fails(bench.device.irq(), Busy, &["in use"]);
    bench.device.prepare().unwrap();
    assert_eq!(bench.trace(), "W+1e=0f W+1e=00 W+1e=0f");
    drop(irq);
    bench.device.prepare().unwrap();
    assert_eq!(bench.trace(), "W+1e=00 W+1e=00");
}

#[test]
fn a_card_is_not_enabled_without_a_handler() {
    let mut bench = Bench::with("pci215", "pci-stub", false);
    assert_fails(bench.device.irq(), Io, &["uio_pci_generic", "prepare"]);
    assert_eq!(bench.trace(), "");
}

#[test]
fn uio_pci_generic_is_masked_by_the_intx_disable_bit_alone() {
    let mut bench = Bench::new("pci-7224");
    let counts = [u32::MAX, 2].map(u32::to_ne_bytes).concat();
    bench.machine.write("dev/uio0", counts);
    let command = || bench.machine.read(sysfs(SLOT, "config"))[4..6].to_vec();
    let mut irq = bench.device.irq().unwrap();
    assert_eq!(command(), [0x03, 0x05]);
    irq.unmask().unwrap();
    assert_eq!(command(), [0x03, 0x01]);
    assert_eq!((irq.acknowledge(), irq.acknowledge()), (Ok(1), Ok(3)));
    drop(irq);
    assert_eq!(command(), [0x03, 0x05]);
}

#[test]
fn the_module_knows_exactly_the_catalogues_plx_cards() {
    let source = include_str!("../../../packaging/dkms/dio8255_irq.c");
    let in_module: Vec<_> = source
        .lines()
        .filter(|l| l.contains("PCI_DEVICE("))
        .collect();
    let plx = MODELS
        .iter()
        .filter(|m| m.interrupts.is_some_and(|i| i.through_plx()));
    let mut expected: Vec<_> = plx
        .map(|model| {
            let crate::card::PciId { vendor, device } = model.pci_id().unwrap();
            format!(
                "\t{{ PCI_DEVICE({vendor:#06x}, {device:#06x}) }},\t/* {} */",
                model.key
            )
        })
        .collect();
    expected.sort();
    assert_eq!(in_module, expected);
}
