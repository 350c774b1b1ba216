use std::collections::BTreeSet;

use super::{keys::KeyError, *};

fn resolve(model: &str, change: impl FnOnce(&mut Keys)) -> Result<Spec, KeyError> {
    let on_isa = Model::find(model).is_ok_and(Model::is_isa);
    let mut keys = Keys {
        model: model.into(),
        base: on_isa.then(|| "0x300".into()),
        ..Keys::default()
    };
    change(&mut keys);
    Spec::resolve(&keys)
}

fn at(model: &str, base: &str) -> Result<Spec, KeyError> {
    resolve(model, |keys| keys.base = Some(base.into()))
}

#[track_caller]
fn assert_refused(result: Result<Spec, KeyError>, key: &str, words: &[&str]) {
    let error = result.unwrap_err();
    assert_eq!(error.key, key, "{error:?}");
    assert!(
        words.iter().all(|w| error.error.to_string().contains(w)),
        "{error:?}"
    );
}

#[test]
fn every_row_is_whole_and_its_chips_fit() {
    let keys: BTreeSet<_> = MODELS.iter().map(|model| model.key).collect();
    assert_eq!(keys.len(), 70);
    for model in &MODELS {
        let key = model.key;
        assert!(!model.source.is_empty(), "{key}");
        let spec = resolve(&key.to_uppercase(), |_| {}).unwrap();
        let layout = spec.layout();
        let registers: BTreeSet<_> = (0..layout.chips())
            .flat_map(|chip| (0..4).map(move |register| layout.register(chip, register)))
            .collect();
        assert_eq!(registers.len(), 4 * layout.chips(), "{key}");
        if let Some(ports) = spec.ports() {
            assert!(usize::from(layout.span()) <= ports.len(), "{key}");
        }
    }
}

#[test]
fn only_the_pci_1753_shares_its_id() {
    for model in MODELS.iter().filter(|model| model.key != "pci-1753e") {
        if let Some(id) = model.pci_id() {
            assert_eq!(Model::with_id(id).next(), Some(model));
        }
    }
}

#[test]
fn abilities_follow_the_class() {
    for (model, bsr, handshakes, split_c) in [
        ("pci-dio24", true, true, true),
        ("pci-dio24h", false, false, true),
        ("gpio-mm", true, false, true),
        ("iod-144", false, false, true),
        ("pcm-3724", false, false, false),
        ("generic", false, false, true),
    ] {
        let card = Layout::of_model(model).unwrap();
        for layout in [card.flattened(), card] {
            let abilities = (
                layout.has_bsr(),
                layout.has_handshakes(),
                layout.can_split_c(),
            );
            assert_eq!(abilities, (bsr, handshakes, split_c), "{model}");
        }
    }
    assert!(Layout::of_model("104-idi-48").unwrap().inputs_only());
}

#[test]
fn a_stride_spreads_the_registers_but_not_on_the_mock() {
    let layout = Layout::of_model("pcie215").unwrap();
    assert_eq!(
        [0, 1, 2, 3].map(|r| layout.register(1, r)),
        [0x40, 0x48, 0x50, 0x58]
    );
    assert_eq!(layout.flattened().register(1, 3), 7);
}

#[test]
fn a_base_is_hex_and_says_so() {
    for written in ["0x300", "0X300", "300h", "300H", "0x0300", "0x3_00"] {
        assert_eq!(
            at("generic", written).unwrap().address(),
            Some(Address::Isa(0x300))
        );
    }
    assert_refused(at("generic", "300"), "base", &["0x300", "0x12c"]);
    assert_refused(at("generic", "2C0"), "base", &["0x2c0"]);
    assert_refused(at("generic", "0x10000"), "base", &["0xffff"]);
    for written in [
        "", "0x", "h", "-0x300", "0x+300", "0x300h", "0o1400", "0x3\n00", "é",
    ] {
        assert_refused(at("generic", written), "base", &["is not a base"]);
    }
}

#[test]
fn the_whole_extent_must_miss_the_pcs_own_devices() {
    for (model, base, owner) in [
        ("pc-dio24", "0x3f8", "COM1"),
        ("gpio-mm", "0x040", "timer"),
        ("cio-dio192", "0x2e0", "COM4"),
        ("cio-dio48", "0x274", "parallel"),
        ("generic", "0x1ed", "ATA"),
        ("generic", "0xcf8", "PCI configuration"),
        ("generic", "0x400", "ACPI"),
        ("pc-dio24", "0x211", "multiple of 0x4"),
        ("pc-dio24", "0x500", "0x100-0x3ff"),
    ] {
        assert_refused(at(model, base), "base", &[owner, "force = true"]);
        let forced = resolve(model, |keys| {
            (keys.base, keys.force) = (Some(base.into()), true)
        });
        assert!(forced.unwrap().warnings()[0].reason().contains(owner));
    }
    let past_the_end = resolve("generic", |k| {
        (k.base, k.force) = (Some("0xfffe".into()), true)
    });
    assert_refused(past_the_end, "base", &["0xffff"]);
}

#[test]
fn a_doubtful_base_only_warns() {
    for (model, base, warning) in [
        ("pc-dio24", "0x210", None),
        ("pc-dio24", "0x300", None),
        ("pc-dio24", "0x274", None),
        ("pc-dio24", "0x200", Some("game port")),
        ("pcl-724", "0x180", Some("0x200-0x3ff")),
        ("pc212e", "0x310", Some("multiple of 0x20")),
        ("generic", "0x302", Some("multiple of 4")),
    ] {
        let warnings = at(model, base).unwrap().warnings().to_vec();
        assert_eq!(
            warnings.len(),
            usize::from(warning.is_some()),
            "{warnings:?}"
        );
        assert!(
            warning.is_none_or(|word| warnings[0].reason().contains(word)),
            "{warnings:?}"
        );
    }
}

#[test]
fn an_address_must_suit_the_bus() {
    assert_refused(
        resolve("pc-dio24", |k| k.base = None),
        "base",
        &["0x210", "factory"],
    );
    assert_refused(at("pci-dio24", "0x300"), "base", &["remove `base`"]);
    let slot = |model, slot: &str| resolve(model, |keys| keys.pci = Some(slot.into()));
    assert_refused(slot("pc-dio24", "03:04.0"), "pci", &["ISA"]);
    for bad in [
        "3",
        "03:04",
        "03:20.0",
        "03:04.8",
        "../03:04.0",
        "+3:04.0",
        "0:0:0:0.0",
    ] {
        assert_refused(slot("pci-dio24", bad), "pci", &["0000:03:04.0"]);
    }
    let address = slot("pci-dio24", "A:1F.7").unwrap().address().unwrap();
    assert_eq!(address.to_string(), "0000:0a:1f.7");
    assert_eq!("0000:0a:1f.7".parse(), Ok(address));
}

#[test]
fn a_mistyped_model_or_backend_gets_the_nearest() {
    assert_refused(resolve("pc-doi24", |_| {}), "model", &["pc-dio24?"]);
    let backend = |name: &str| resolve("pc-dio24", |keys| keys.backend = Some(name.into()));
    assert_refused(backend("ioprem"), "backend", &["ioperm?"]);
    assert_refused(backend("mock"), "backend", &["--mock"]);
    assert_refused(backend("vfio"), "backend", &["ISA"]);
}

#[test]
fn an_unlisted_card_can_be_described() {
    let spec = resolve("generic", |keys| {
        (keys.offsets, keys.real_chips) = (Some(vec![0, 8, 0x10]), Some(true));
    });
    let spec = spec.unwrap();
    assert_eq!(spec.ports(), Some(0x300..=0x313));
    assert_eq!(spec.layout().register(2, 3), 0x13);
    assert!(spec.layout().has_handshakes());

    for offsets in [vec![], vec![0, 3], vec![-4], vec![1 << 16], vec![0; 99]] {
        assert_refused(
            resolve("generic", |k| k.offsets = Some(offsets)),
            "offsets",
            &[],
        );
    }
    for chips in [0, -1, 33, i64::MAX] {
        assert_refused(
            resolve("generic", |k| k.chips = Some(chips)),
            "chips",
            &["1 to 32"],
        );
    }
    let on_pci = |bar| {
        resolve("generic", |k| {
            (k.base, k.pci, k.bar) = (None, Some("03:04.0".into()), bar)
        })
    };
    assert_eq!(on_pci(Some(2)).unwrap().bar(), Some(Bar::Fixed(2)));
    assert_refused(on_pci(None), "bar", &["needs `bar`"]);
    assert_refused(on_pci(Some(6)), "bar", &["0 to 5"]);
}

#[test]
fn a_listed_card_takes_only_the_settings_that_it_has() {
    let short = resolve("pcl-722", |keys| keys.chips = Some(4)).unwrap();
    assert_eq!(
        (short.layout().chips(), short.ports()),
        (4, Some(0x300..=0x30f))
    );
    assert_refused(
        resolve("pcl-722", |k| k.chips = Some(5)),
        "chips",
        &["or 4"],
    );
    assert_refused(
        resolve("pc-dio24", |k| k.chips = Some(2)),
        "chips",
        &["generic"],
    );
    assert_refused(
        resolve("pci-dio24", |k| k.bar = Some(3)),
        "bar",
        &["generic"],
    );

    let real = |model| resolve(model, |keys| keys.real_chips = Some(true));
    assert!(real("pci-6503").unwrap().layout().has_bsr());
    for model in ["pci-dio24h", "pcm-3724", "acces-pci-dio-48", "104-idi-48"] {
        assert_refused(real(model), "real_chips", &[model]);
    }

    let jumper = |model, tst| resolve(model, |keys| keys.tristate = tst);
    assert_eq!(
        jumper("iod-144", None).unwrap().layout().buffers(),
        Buffers::None
    );
    assert_eq!(
        jumper("iod-144", Some(true)).unwrap().layout().buffers(),
        Buffers::Tristate
    );
    assert_refused(jumper("pc-dio24", Some(true)), "tristate", &["BEN"]);
}

#[test]
fn an_isa_card_names_its_line_and_a_pci_card_does_not() {
    use IrqKey::{Enabled, Line};
    let irq = |model, key| resolve(model, |keys| keys.irq = Some(key));
    assert_eq!(irq("pc-dio24", Line(7)).unwrap().irq_line(), Some(7));
    assert_eq!(irq("pcl-724", Line(2)).unwrap().irq_line(), Some(9));
    assert!(irq("pci-dio24", Enabled(true)).unwrap().wants_irq());
    assert!(!irq("pci-dio48h", Enabled(false)).unwrap().wants_irq());
    assert!(
        irq("pci-6503", Enabled(true)).unwrap().warnings()[0]
            .reason()
            .contains("unconfirmed")
    );
    assert!(
        irq("pcl-724", Line(10)).unwrap().warnings()[0]
            .reason()
            .contains("jumper")
    );
    for line in [0, 1, 8, 13, 16, 263, -7] {
        assert_refused(irq("pc-dio24", Line(line)), "irq", &["no IRQ"]);
    }
    assert_refused(irq("pc-dio24", Enabled(true)), "irq", &["irq = 7"]);
    assert_refused(irq("pci-dio24", Line(7)), "irq", &["irq = true"]);
    assert_refused(irq("pci-dio48h", Enabled(true)), "irq", &["no interrupt"]);
}

#[test]
fn cards_conflict_when_they_would_share_registers() {
    for (a, b, conflict) in [
        ("cio-dio48@0x300", "pc-dio24@0x304", true),
        ("cio-dio48@0x300", "pc-dio24@0x308", false),
        ("pci-dio24@03:04.0", "pci-7224@0000:03:04.0", true),
        ("pci-dio24@03:04.0", "pci-dio24", false),
        ("pci-1753", "pci-1753e", true),
        ("pci-dio24", "pci-dio24h", false),
        ("pci-dio24", "generic@0x300", false),
    ] {
        let [a, b] = [a, b].map(|card| Spec::parse(card).unwrap());
        assert_eq!([a.conflicts_with(&b), b.conflicts_with(&a)], [conflict; 2]);
    }
}

#[test]
fn a_described_card_may_have_a_stride() {
    let spread = |stride, offsets| {
        resolve("generic", |k| {
            (k.stride, k.offsets, k.chips) = (Some(stride), offsets, Some(2))
        })
    };
    let two = spread(2, None).unwrap();
    let registers = [0, 1, 2, 3].map(|register| two.layout().register(1, register));
    assert_eq!(
        (registers, two.ports()),
        ([8, 10, 12, 14], Some(0x300..=0x30e))
    );
    let one = resolve("generic", |keys| keys.stride = Some(4)).unwrap();
    assert_eq!(one.ports(), Some(0x300..=0x30c));
    assert!(spread(2, Some(vec![0, 1])).is_ok());
    assert_refused(spread(2, Some(vec![0, 6])), "offsets", &["overlap"]);
    for stride in [0, -1, 65, i64::MAX] {
        assert_refused(spread(stride, None), "stride", &["1 to 64"]);
    }
    assert_refused(
        resolve("pc-dio24", |k| k.stride = Some(2)),
        "stride",
        &["generic"],
    );
}

#[test]
fn comedis_list_of_bases_gives_the_chips_in_its_order() {
    let spec = at("8255", "0x304, 0x300,0").unwrap();
    assert_eq!(
        (spec.ports(), spec.layout().offsets()),
        (Some(0x300..=0x307), &[4, 0][..])
    );
    assert_eq!(at("cio-dio48", "0x300,0x304"), at("cio-dio48", "0x300"));
    assert_refused(at("pcl724", "0x300,7"), "base", &["pcl-724@0x300", "`irq`"]);
    assert_refused(
        at("8255", "0x200,0x300"),
        "base",
        &["generic@0x200 generic@0x300"],
    );
    assert_refused(at("8255", "0x300,304"), "base", &["ambiguous"]);
    assert_refused(at("8255", "0x300,0x302"), "offsets", &["overlap"]);
    assert_refused(at("8255", ","), "base", &["is not a base"]);
}

#[test]
fn the_104_dio_is_buffered_whatever_the_file_says() {
    for model in ["104-dio-48e", "104-dio-24e"] {
        let spec = resolve(model, |k| {
            (k.real_chips, k.tristate) = (Some(true), Some(true))
        });
        let spec = spec.unwrap();
        assert!(
            spec.warnings()[0]
                .reason()
                .contains("`real_chips` is wrong")
        );
        assert!(!spec.layout().has_bsr());
        assert_eq!(spec.layout().buffers(), Buffers::Tristate);
        assert!(!Layout::of_model(model).unwrap().has_handshakes());
    }
}

#[test]
fn a_plug_and_play_card_is_not_said_to_have_switches() {
    assert_refused(
        resolve("pc-dio96", |k| k.base = None),
        "base",
        &["Plug and Play", "/sys/bus/pnp"],
    );
}

#[test]
fn comedi_takes_the_cards_that_it_has_a_driver_for() {
    let through = |model, change: fn(&mut Keys)| {
        resolve(model, |keys| {
            keys.backend = Some("comedi".into());
            change(keys);
        })
    };
    for (model, module, board, options) in [
        ("cio-dio48", "8255", "8255", &[0x300, 0x304][..]),
        ("pc215e", "8255", "8255", &[0x300, 0x308]),
        ("pcm-3724", "pcm3724", "pcm3724", &[0x300]),
        ("pet-48dio", "pcl724", "pet48dio", &[0x300]),
    ] {
        let spec = through(model, |_| {}).unwrap();
        let told = spec.attachment().unwrap();
        assert_eq!(
            (told.module, &*told.board, &*told.options),
            (module, board, options)
        );
        assert!(!spec.needs_raw_io());
    }
    assert!(through("pci-dio24", |_| {}).is_ok());
    for refused in [
        through("pci-dio96", |_| {}),
        through("104-idi-48", |_| {}),
        through("iod-144", |keys| keys.tristate = Some(true)),
        through("generic", |keys| keys.stride = Some(2)),
    ] {
        assert_refused(refused, "backend", &["not known to drive"]);
    }
    let irq = through("pci-dio24", |keys| keys.irq = Some(IrqKey::Enabled(true)));
    assert_refused(irq, "irq", &["comedi"]);
    let stray = resolve("pci-dio24", |keys| {
        keys.device = Some("/dev/comedi0".into())
    });
    assert_refused(stray, "device", &["backend = "]);
}

#[test]
fn model_comedi_needs_its_device_and_has_no_other_route() {
    let on = |device: &str| {
        resolve("comedi", |k| {
            (k.device, k.chips) = (Some(device.into()), Some(2))
        })
    };
    let spec = on("/dev/comedi1").unwrap();
    assert_eq!(
        (spec.backend(), spec.layout().chips()),
        (Backend::Comedi, 2)
    );
    assert_eq!(spec.with_backend(Backend::Auto).as_ref(), Ok(&spec));
    assert!(spec.with_backend(Backend::Sysfs).is_err());
    assert!(spec.conflicts_with(&Spec::parse("pci-dio24@/dev/comedi1").unwrap()));
    assert!(!spec.conflicts_with(&on("/dev/comedi2").unwrap()));
    assert_refused(resolve("comedi", |_| {}), "device", &["/dev/comedi0"]);
    for bad in ["comedi0", "/tmp/comedi0", "/dev/comedi\n0", ""] {
        assert_refused(on(bad), "device", &["not a Comedi device"]);
    }
}
