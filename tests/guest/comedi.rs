//! Our catalogue against the kernel's own Comedi drivers.
//!
//! Comedi goes first, on a card that is all plain storage, and its bus cycles tell where it takes
//! the chips to be. Then dio8255 gets a fresh card with chips in exactly those places.

use std::collections::BTreeSet;

use crate::rig::{A, Bar, Bridge, Card, Cycle, Guest, Model, describe, host};

const NI: u16 = 0x1093;
const ADLINK: u16 = 0x144a;
const MCC: u16 = 0x1307;
const IO: [Bar; 4] = [
    Bar::Memory(0x4000),
    Bar::Io(512),
    Bar::Io(256),
    Bar::Io(256),
];
const MEMORY: [Bar; 4] = [Bar::Memory(0x4000); 4];

/// A PCI id that a module of the guest's kernel claims.
struct Alias {
    module: String,
    id: (u16, u16),
    subsystem: Option<(u16, u16)>,
}

#[test]
fn we_find_the_chips_where_comedi_does() {
    let blank = |bars: &[Bar]| Model {
        chips: vec![],
        ..Model::pci((0x1234, 0x0001), bars, 0)
    };
    let (io, memory) = (Card::new(blank(&IO)), Card::new(blank(&MEMORY)));
    let isa = Card::new(Model {
        chips: vec![0, 4, 8, 12],
        ..Model::isa(0x300)
    });
    let module = host::build_module(&host::source("tests/guest/rig/per-pin-dio"), "per_pin_dio");
    let guest = Guest::with(&[&io, &memory, &isa])
        .file("/per_pin_dio.ko", module)
        .program(&host::build_reference(), "reference")
        .boot();
    guest.ok("modprobe comedi comedi_num_legacy_minors=1");

    guest.check(
        "Comedi's ISA driver and the ISA models move the same pins",
        || isa_agrees(&guest, &isa),
    );

    let aliases = comedi_aliases(&guest);
    let mut compared = BTreeSet::new();
    for (key, id) in our_pci_models(&guest) {
        for alias in aliases.iter().filter(|alias| alias.id == id) {
            // Where no source gives a BAR's kind, both drivers must take either.
            let either = id.0 == ADLINK || alias.module == "amplc_dio200_pci";
            for (card, bars, kind, wanted) in [
                (&io, IO, "I/O", id.0 != NI),
                (&memory, MEMORY, "memory", id.0 == NI || either),
            ] {
                let subsystem = alias.subsystem.unwrap_or(id);
                let bridge = if key == "pci-1753e" {
                    Bridge::Extension
                } else {
                    Bridge::Plain
                };
                let model = Model {
                    id,
                    subsystem,
                    bridge,
                    ..blank(&bars)
                };
                let name = format!(
                    "{key} ({kind}, subsystem {subsystem:04x?}) beside {}",
                    alias.module
                );
                if wanted {
                    guest.check(&name, || {
                        pci_agrees(&guest, card, model, &key, &alias.module)
                    });
                }
            }
            compared.insert(id);
        }
    }

    guest.check(
        &format!(
            "the {} ids compared include all of 8255_pci's",
            compared.len()
        ),
        || {
            let theirs: BTreeSet<_> = aliases
                .iter()
                .filter(|alias| alias.module == "8255_pci")
                .map(|alias| alias.id)
                .collect();
            assert!(
                !theirs.is_empty(),
                "the guest's modules.alias lacks 8255_pci"
            );
            let missing: Vec<_> = theirs.difference(&compared).collect();
            assert!(missing.is_empty(), "not in our catalogue: {missing:04x?}");
        },
    );
    crate::through_comedi::device_that_is_no_8255(&guest, &isa);
}

fn isa_agrees(guest: &Guest, card: &Card) {
    guest.ok(
        "modprobe 8255; reference attach /dev/comedi0 0x300 0x304 0x308 0x30c
         for chip in 0 1 2 3; do
             reference output /dev/comedi0 $chip 0
             for pin in 0 1 2 3 4 5 6 7; do reference set /dev/comedi0 $chip $pin $((pin != chip)); done
         done",
    );
    let theirs = card.pins();
    assert_eq!(theirs, pattern(4));
    guest.ok("rmmod 8255");

    for (model, chips) in [
        ("generic", 1),
        ("pc-dio24", 1),
        ("cio-dio48", 2),
        ("cio-dio96", 4),
    ] {
        guest.start_afresh();
        set_a_pin_on_every_chip(guest, &format!("model = '{model}'\nbase = 0x300"), chips);
        let ours = card.pins();
        assert_eq!(ours[..3 * chips], theirs[..3 * chips], "{model}");
        assert!(
            ours[3 * chips..].iter().all(|&port| port == 0xff),
            "{model}: {ours:02x?}"
        );
    }
}

fn pci_agrees(guest: &Guest, card: &Card, blank: Model, key: &str, module: &str) {
    let address = guest.address(card);
    guest.swap(card, blank.clone());
    guest.ok(&format!("modprobe {module}"));
    let attaching = card.take_cycles();
    let mut model = survey(guest, card, blank, module);
    if attaching
        .iter()
        .any(|cycle| (cycle.bar, cycle.offset, cycle.width) == (0, 0xc0, 4))
    {
        model.bridge = Bridge::Mite;
    }

    guest.swap(card, model.clone());
    guest.start_afresh();
    set_a_pin_on_every_chip(
        guest,
        &format!("model = '{key}'\npci = '{address}'"),
        model.chips.len(),
    );
    let ours = card.take_cycles();
    let story = format!(
        "Comedi's layout: {model:x?}\nOur cycles: {}",
        describe(&ours)
    );
    assert_eq!(card.pins(), pattern(model.chips.len()), "{story}");

    // Comedi leaves the interrupt of Measurement Computing's bridges as it finds it.
    let intcsr = |cycle: &Cycle| model.id.0 == MCC && (cycle.bar, cycle.offset) == (1, 0x4c);
    let chip = |cycle: &Cycle| {
        let holds = |start: &u32| (*start..start + 4 * model.stride).contains(&cycle.offset);
        cycle.bar == model.bar && model.chips.iter().any(holds)
    };
    let comedi_too = |cycle: &Cycle| {
        attaching
            .iter()
            .any(|theirs| theirs.write && (theirs.bar, theirs.offset) == (cycle.bar, cycle.offset))
    };
    for cycle in ours.iter().filter(|cycle| cycle.write) {
        assert!(
            chip(cycle) || intcsr(cycle) || comedi_too(cycle),
            "Comedi makes no {cycle}\n{story}"
        );
    }

    // Our own Comedi backend must count the chips in the same order.
    guest.start_afresh();
    guest.ok(&format!("modprobe {module}"));
    let keys = format!("model = '{key}'\npci = '{address}'\nbackend = 'comedi'");
    set_a_pin_on_every_chip(guest, &keys, model.chips.len());
    guest.ok(&format!("rmmod {module}"));
    assert_eq!(card.pins(), pattern(model.chips.len()), "through Comedi");
}

/// Has Comedi make A0 an output and set it, on every chip, and returns the layout that this shows.
fn survey(guest: &Guest, card: &Card, blank: Model, module: &str) -> Model {
    let subdevices = guest.ok(&format!(
        "cd /sys/bus/pci/devices/{}/comedi; node=/dev/$(echo comedi?)
         for chip in $(reference chips $node); do
             reference output $node $chip 0; reference set $node $chip 0 1; echo $chip
         done",
        guest.address(card)
    ));
    let writes: Vec<Cycle> = card
        .take_cycles()
        .into_iter()
        .filter(|cycle| cycle.write)
        .collect();
    guest.ok(&format!("rmmod {module}"));
    assert_eq!(
        writes.len(),
        2 * subdevices.lines().count(),
        "{}",
        describe(&writes)
    );
    let [control, data, ..] = writes[..] else {
        panic!("Comedi found no chip")
    };
    let stride = (control.offset - data.offset) / 3;
    let chips = writes.chunks(2).map(|pair| {
        let port_a = Cycle {
            offset: pair[1].offset,
            value: 0x01,
            ..data
        };
        assert_eq!(
            pair,
            [
                Cycle {
                    offset: port_a.offset + 3 * stride,
                    value: 0x8b,
                    ..data
                },
                port_a
            ]
        );
        port_a.offset
    });
    Model {
        bar: data.bar,
        chips: chips.collect(),
        stride,
        ..blank
    }
}

/// Pulls pin An low on each chip n, and checks that the model has no further chip.
fn set_a_pin_on_every_chip(guest: &Guest, card_keys: &str, chips: usize) {
    let (mut config, mut values) = (format!("[card.x]\n{card_keys}\n"), String::new());
    for chip in 0..chips {
        config += &format!(
            "[line.out{chip}]\npin = '{chip}.A{chip}'\ndirection = 'output'\nactive_low = true\n"
        );
        values += &format!(" out{chip}=on");
    }
    guest.write("/etc/dio8255/config.toml", &config);
    guest.ok(&format!("dio8255 set{values}"));
    guest.fails(2, &format!("dio8255 get {chips}.A0"));
}

/// The pins when An is low on each chip n.
fn pattern(chips: usize) -> Vec<u8> {
    let port = |index: usize| {
        if index % 3 == A {
            !(1 << (index / 3))
        } else {
            0xff
        }
    };
    (0..3 * chips).map(port).collect()
}

/// Each row of `dio8255 models` that has a PCI id.
fn our_pci_models(guest: &Guest) -> Vec<(String, (u16, u16))> {
    let row = |line: &str| {
        let mut words = line.split_whitespace();
        let key = words.next()?.to_owned();
        let id = words.find_map(|word| {
            word.split_once(':')
                .and_then(|(vendor, device)| hex(vendor).zip(hex(device)))
        })?;
        Some((key, id))
    };
    guest.ok("dio8255 models").lines().filter_map(row).collect()
}

/// Lines such as `alias pci:v00001307d0000000Bsv*sd*bc*sc*i* 8255_pci`.
fn comedi_aliases(guest: &Guest) -> Vec<Alias> {
    let row = |line: &str| {
        let (pattern, module) = line.strip_prefix("alias pci:v")?.split_once(' ')?;
        let (vendor, rest) = pattern.split_once('d')?;
        let (device, rest) = rest.split_once("sv")?;
        let (subvendor, rest) = rest.split_once("sd")?;
        let (subdevice, _) = rest.split_once("bc")?;
        let subsystem = hex(subvendor).zip(hex(subdevice));
        Some(Alias {
            module: module.to_owned(),
            id: hex(vendor).zip(hex(device))?,
            subsystem,
        })
    };
    guest
        .ok("cat /lib/modules/*/modules.alias")
        .lines()
        .filter_map(row)
        .collect()
}

fn hex(digits: &str) -> Option<u16> {
    u16::from_str_radix(digits, 16).ok()
}
