//! Every known model. A new card is a row here, with its source.
//!
//! A source that ends in `.c` is a driver in Linux 6.1.

use super::{
    interrupts::{
        ACCES_104_DIO, ACCES_104_IDI, ACCES_PCI_24, ACCES_PCI_48, ACCES_PCI_S, ACCES_PCIE_24,
        ACCES_PCIE_48, ACCES_PCIE_S, ADVANTECH_1751, ADVANTECH_1753, ADVANTECH_EXTENSION,
        AMPLICON_PCIE, Interrupts, MCC_DIO24, MCC_DIO96, PCI236, Step, UNCONFIRMED, amplicon,
        wired,
    },
    layout::{
        Buffers,
        Class::{self, Buffered, Emulated, Fpga, InputsOnly, Real, Unconfirmed},
    },
    model::{Bar, Bus, Limits, Model, PciId},
};

const ONE: &[u16] = &[0];
const TWO: &[u16] = &[0, 4];
const FOUR: &[u16] = &[0, 4, 8, 0xc];
const SIX: &[u16] = &[0, 4, 8, 0xc, 0x10, 0x14];
const EIGHT: &[u16] = &[0, 4, 8, 0xc, 0x10, 0x14, 0x18, 0x1c];

const ACCES: u16 = 0x494f;
const ADLINK: u16 = 0x144a;
const ADVANTECH: u16 = 0x13fe;
const AMPLICON: u16 = 0x14dc;
const MCC: u16 = 0x1307;
const NI: u16 = 0x1093;

const XPC: &str = "MathWorks xPC Target";
const JASPER: &str = "MCC register map; Warren Jasper's drivers";
const APCI: &str = "ACCES apci driver";
const APCI_AND_MANUAL: &str = "ACCES manual and apci driver";
const C0_OR_C3: &str = "a rising C0 or C3";

#[rustfmt::skip]
pub(crate) static MODELS: [Model; 70] = [
    isa("generic", "Any 8255 card", ONE, 4, Unconfirmed).comedi("8255", "8255.c"),
    isa("pc-dio24", "NI PC-DIO-24", ONE, 4, Real).within(0x100, 0x3ff, 4).factory(0x210).source("NI manual and register header"),
    isa("pc-dio96", "NI PC-DIO-96/PnP", FOUR, 0x16, Real).plug_and_play().source("NI register header"),
    isa("cio-dio24", "MCC CIO-DIO24", ONE, 4, Real).within(0, 0x3ff, 1).factory(0x300).interrupts(wired("pin 1, while pin 2 is low")).source("OPCS manual; MathWorks xPC Target"),
    isa("cio-dio24h", "MCC CIO-DIO24H", ONE, 4, Unconfirmed).source(XPC),
    isa("cio-dio48", "MCC CIO-DIO48", TWO, 8, Real).source("MCC manual; MathWorks xPC Target"),
    isa("cio-dio48h", "MCC CIO-DIO48H", TWO, 8, Unconfirmed).source(XPC),
    isa("cio-dio96", "MCC CIO-DIO96", FOUR, 0x10, Unconfirmed).source(XPC),
    isa("cio-dio192", "MCC CIO-DIO192", EIGHT, 0x20, Unconfirmed).source(XPC),
    isa("pc104-dio48", "MCC PC104-DIO48", TWO, 8, Unconfirmed).source(XPC),
    isa("pcl-724", "Advantech PCL-724", ONE, 4, Emulated).reportedly_within(0x200, 0x3ff).irqs(&[2, 3, 4, 5, 6, 7]).interrupts(wired("one input line")).comedi("pcl724", "pcl724.c; FreeBSD pbio(4)"),
    isa("pcl-722", "Advantech PCL-722", SIX, 0x20, Unconfirmed).reportedly_within(0x200, 0x3ff).irqs(&[2, 3, 4, 5, 6, 7]).or_chips(4).comedi("pcl724", "pcl724.c"),
    isa("pcl-731", "Advantech PCL-731", TWO, 8, Unconfirmed).reportedly_within(0, 0x3ff).irqs(&[2, 3, 4, 5, 6, 7, 10, 11, 12, 15]).comedi("pcl724", "pcl724.c"),
    isa("acl-7122", "ADLINK ACL-7122", SIX, 0x20, Unconfirmed).reportedly_within(0x200, 0x3ff).irqs(&[3, 5, 6, 7, 9, 10, 11, 12, 15]).or_chips(4).comedi("pcl724", "pcl724.c"),
    isa("acl-7124", "ADLINK ACL-7124", ONE, 4, Unconfirmed).reportedly_within(0x200, 0x3ff).irqs(&[2, 3, 4, 5, 6, 7]).comedi("pcl724", "pcl724.c"),
    isa("pet-48dio", "ADLINK PET-48DIO", TWO, 2, Unconfirmed).reportedly_within(0, 0x3ff).irqs(&[3, 4, 5, 7, 9, 10, 11, 12, 15]).indexed().comedi("pcl724", "pcl724.c"),
    isa("pcm-io48", "WinSystems PCM-IO48", TWO, 8, Unconfirmed).reportedly_within(0x100, 0x17f).comedi("pcl724", "pcl724.c"),
    isa("onyx-mm-dio", "Diamond Onyx-MM-DIO", TWO, 0x10, Real).reportedly_within(0, 0x3ff).no_interrupt().comedi("pcl724", "pcl724.c; Diamond manual"),
    isa("pcm-3724", "Advantech PCM-3724", TWO, 0x10, Buffered).reportedly_within(0, 0x3ff).buffers(Buffers::Gated).comedi("pcm3724", "pcm3724.c"),
    isa("pc36at", "Amplicon PC36AT", ONE, 4, Unconfirmed).reportedly_within(0, 0xfff).interrupts(wired("a rising C3")).comedi("amplc_pc236", "amplc_pc236.c"),
    amplicon_isa("pc212e", "Amplicon PC212E", ONE).interrupts(amplicon::<0x1e, 0x03>(C0_OR_C3)),
    amplicon_isa("pc214e", "Amplicon PC214E", &[0, 8]).interrupts(wired("the source that jumper J5 picks")),
    amplicon_isa("pc215e", "Amplicon PC215E", &[0, 8]).interrupts(amplicon::<0x1e, 0x0f>(C0_OR_C3)),
    amplicon_isa("pc272e", "Amplicon PC272E", &[0, 8, 0x10]).interrupts(amplicon::<0x1e, 0x3f>(C0_OR_C3)),
    acces_104("104-dio-48e", "ACCES 104-DIO-48E", TWO),
    acces_104("104-dio-24e", "ACCES 104-DIO-24E", ONE),
    isa("104-idi-48", "ACCES 104-IDI-48", TWO, 8, InputsOnly).interrupts(ACCES_104_IDI).source("gpio-104-idi-48.c"),
    isa("iod-144", "ACCES IOD-144", SIX, 0x18, Buffered).irqs(&[2, 3, 4, 5, 6, 7, 10, 11, 12, 14, 15]).buffers(Buffers::Tristate).source("ACCES manual"),
    isa("gpio-mm", "Diamond GPIO-MM", TWO, 8, Fpga).source("gpio-gpio-mm.c; Diamond manual"),
    isa("dio24-p", "ICS Advent DIO24-P", ONE, 4, Unconfirmed).within(0, 0x3ff, 4).irqs(&[2, 3, 4, 5, 6, 7]).interrupts(wired("C7, gated by C6")).source("ICS manual"),
    isa("ax5214h", "Axiom AX5214H", TWO, 8, Unconfirmed).source("LinuxCNC hal_ax5214h"),

    pci("pci-dio24", "MCC PCI-DIO24", MCC, 0x0028, 2, ONE, Real).interrupts(MCC_DIO24).comedi("8255_pci", "8255_pci.c; MCC manual"),
    pci("pci-dio24h", "MCC PCI-DIO24H", MCC, 0x0014, 2, ONE, Emulated).interrupts(MCC_DIO24).comedi("8255_pci", "8255_pci.c; MCC manual"),
    pci("pci-dio24s", "MCC PCI-DIO24/S", MCC, 0x007e, 2, ONE, Real).interrupts(MCC_DIO24).source(JASPER),
    pci("pci-dio24lp", "MCC PCI-DIO24/LP", MCC, 0x0077, 2, ONE, Real).interrupts(MCC_DIO24).source(JASPER),
    pci("pcie-dio24", "MCC PCIe-DIO24", MCC, 0x00db, 2, ONE, Real).interrupts(MCC_DIO24).source(JASPER),
    pci("pci-dio48h", "MCC PCI-DIO48H", MCC, 0x000b, 2, TWO, Emulated).old_bar(1).no_interrupt().comedi("8255_pci", "8255_pci.c; MCC manual"),
    pci("pci-dio96h", "MCC PCI-DIO96H", MCC, 0x0017, 2, FOUR, Emulated).no_interrupt().comedi("8255_pci", "8255_pci.c; MCC manual"),
    pci("pcie-dio96h", "MCC PCIe-DIO96H", MCC, 0x00da, 2, FOUR, Emulated).no_interrupt().source(JASPER),
    pci("pci-dio96", "MCC PCI-DIO96", MCC, 0x0054, 3, FOUR, Real).interrupts(MCC_DIO96).source(JASPER),
    pci("pci-7224", "ADLINK PCI-7224", ADLINK, 0x7224, 2, ONE, Unconfirmed).comedi("8255_pci", "8255_pci.c"),
    pci("pci-7248", "ADLINK PCI-7248", ADLINK, 0x7248, 2, TWO, Unconfirmed).comedi("8255_pci", "8255_pci.c"),
    pci("pci-7296", "ADLINK PCI-7296", ADLINK, 0x7296, 2, FOUR, Unconfirmed).comedi("8255_pci", "8255_pci.c"),
    ni("ni-pci-dio-96", "NI PCI-DIO-96", 0x0160, FOUR, Real).source("8255_pci.c; NI register header"),
    ni("ni-pci-dio-96b", "NI PCI-DIO-96B", 0x1630, FOUR, Unconfirmed),
    ni("pxi-6508", "NI PXI-6508", 0x13c0, FOUR, Unconfirmed),
    ni("pci-6503", "NI PCI-6503", 0x0400, ONE, Unconfirmed),
    ni("pci-6503b", "NI PCI-6503B", 0x1250, ONE, Unconfirmed),
    ni("pci-6503x", "NI PCI-6503X", 0x17d0, ONE, Unconfirmed),
    ni("pxi-6503", "NI PXI-6503", 0x1800, ONE, Unconfirmed),
    pci("pci236", "Amplicon PCI236", AMPLICON, 0x0009, 2, ONE, Unconfirmed).interrupts(PCI236).comedi("amplc_pci236", "amplc_pci236.c"),
    amplicon_pci("pci215", "Amplicon PCI215", 0x000b, 2, &[0, 8]).interrupts(amplicon::<0x1e, 0x0f>(C0_OR_C3)),
    amplicon_pci("pci272", "Amplicon PCI272", 0x000a, 2, &[0, 8, 0x10]).interrupts(amplicon::<0x1e, 0x3f>(C0_OR_C3)),
    amplicon_pcie("pcie236", "Amplicon PCIe236", 0x0011, ONE).interrupts(amplicon::<0xf0, 0x03>(C0_OR_C3)),
    amplicon_pcie("pcie215", "Amplicon PCIe215", 0x0012, &[0, 0x40]).interrupts(amplicon::<0xf0, 0x0f>(C0_OR_C3)),
    amplicon_pcie("pcie296", "Amplicon PCIe296", 0x0014, &[0, 0x20, 0x40, 0x60]).interrupts(amplicon::<0xf0, 0x0f>("a rising C0 or C3 of chip 0 or 2")),
    advantech("pci-1739u", "Advantech PCI-1739U", 0x1739, TWO).interrupts(ADVANTECH_1751),
    advantech("pci-1751", "Advantech PCI-1751", 0x1751, TWO).interrupts(ADVANTECH_1751),
    advantech("pci-1753", "Advantech PCI-1753", 0x1753, FOUR).interrupts(ADVANTECH_1753),
    advantech("pci-1753e", "Advantech PCI-1753 with PCI-1753E", 0x1753, &[0, 4, 8, 0xc, 0x20, 0x24, 0x28, 0x2c]).interrupts(ADVANTECH_1753).set_up(ADVANTECH_EXTENSION),
    acces("acces-pci-dio-24h", "ACCES PCI-DIO-24H", 0x0c50, ONE, Buffered).buffers(Buffers::Tristate).interrupts(ACCES_PCI_24).source(APCI_AND_MANUAL),
    acces("acces-pci-dio-24d", "ACCES PCI-DIO-24D", 0x0c51, ONE, Buffered).buffers(Buffers::Tristate).interrupts(ACCES_PCI_24).source(APCI_AND_MANUAL),
    acces("acces-pci-dio-24s", "ACCES PCI-DIO-24S", 0x0e50, ONE, Unconfirmed).interrupts(ACCES_PCI_S),
    acces("acces-pci-dio-48", "ACCES PCI-DIO-48", 0x0c60, TWO, Unconfirmed).interrupts(ACCES_PCI_48),
    acces("acces-pci-dio-48s", "ACCES PCI-DIO-48S", 0x0e60, TWO, Unconfirmed).interrupts(ACCES_PCI_S),
    acces("acces-pcie-dio-24", "ACCES PCIe-DIO-24", 0x0c52, ONE, Unconfirmed).interrupts(ACCES_PCIE_24),
    acces("acces-pcie-dio-24d", "ACCES PCIe-DIO-24D", 0x0c53, ONE, Unconfirmed).interrupts(ACCES_PCIE_24),
    acces("acces-pcie-dio-24s", "ACCES PCIe-DIO-24S", 0x0e53, ONE, Unconfirmed).interrupts(ACCES_PCIE_S),
    acces("acces-pcie-dio-48", "ACCES PCIe-DIO-48", 0x0c61, TWO, Unconfirmed).interrupts(ACCES_PCIE_48),
    acces("acces-pcie-dio-48s", "ACCES PCIe-DIO-48S", 0x0e61, TWO, Unconfirmed).interrupts(ACCES_PCIE_S),
];

/// The 8255 subdevices of any card that Comedi drives. It is not in [`MODELS`], because it
/// describes no particular card.
pub(crate) static COMEDI: Model = Model {
    bus: Bus::Comedi,
    ..isa("comedi", "Any 8255 that Comedi drives", ONE, 0, Unconfirmed)
        .no_interrupt()
        .source("comedi_8255.c")
};

type Text = &'static str;
type Offsets = &'static [u16];

const fn isa(key: Text, name: Text, offsets: Offsets, extent: u16, class: Class) -> Model {
    Model {
        key,
        name,
        bus: Bus::Isa {
            extent,
            limits: Limits {
                first: 0,
                last: u16::MAX,
                step: 1,
                confirmed: true,
            },
            factory_base: None,
            irqs: &[],
        },
        offsets,
        stride: 1,
        indexed: false,
        class,
        buffers: Buffers::None,
        snoops_control: false,
        tolerates_real_chips: false,
        plug_and_play: false,
        fewer_chips: None,
        open: &[],
        set_up: &[],
        interrupts: Some(UNCONFIRMED),
        comedi: None,
        source: "",
    }
}

const fn pci(
    key: Text,
    name: Text,
    vendor: u16,
    device: u16,
    bar: u8,
    offsets: Offsets,
    class: Class,
) -> Model {
    Model {
        bus: Bus::Pci {
            id: PciId { vendor, device },
            bar: Bar::Fixed(bar),
        },
        ..isa(key, name, offsets, 0, class)
    }
}

const fn ni(key: Text, name: Text, device: u16, offsets: Offsets, class: Class) -> Model {
    Model {
        open: &[Step::OpenMite],
        ..pci(key, name, NI, device, 1, offsets, class).comedi("8255_pci", "8255_pci.c")
    }
}

const fn amplicon_isa(key: Text, name: Text, offsets: Offsets) -> Model {
    isa(key, name, offsets, 0x20, Unconfirmed)
        .reportedly_within(0, 0xfff)
        .comedi("amplc_dio200", "amplc_dio200.c")
}

const fn amplicon_pci(key: Text, name: Text, device: u16, bar: u8, offsets: Offsets) -> Model {
    pci(key, name, AMPLICON, device, bar, offsets, Unconfirmed)
        .comedi("amplc_dio200_pci", "amplc_dio200_pci.c")
}

const fn amplicon_pcie(key: Text, name: Text, device: u16, offsets: Offsets) -> Model {
    Model {
        stride: 8,
        ..amplicon_pci(key, name, device, 1, offsets).set_up(AMPLICON_PCIE)
    }
}

const fn advantech(key: Text, name: Text, device: u16, offsets: Offsets) -> Model {
    pci(key, name, ADVANTECH, device, 2, offsets, Unconfirmed)
        .comedi("adv_pci_dio", "adv_pci_dio.c")
}

const fn acces(key: Text, name: Text, device: u16, offsets: Offsets, class: Class) -> Model {
    Model {
        snoops_control: true,
        ..pci(key, name, ACCES, device, 2, offsets, class).source(APCI)
    }
}

/// A write to +D puts the counter in the place of chip 0, until +D is read.
const fn acces_104(key: Text, name: Text, offsets: Offsets) -> Model {
    Model {
        snoops_control: true,
        tolerates_real_chips: true,
        open: &[Step::Read(0x0d)],
        ..isa(key, name, offsets, 0x10, Buffered)
            .buffers(Buffers::Tristate)
            .interrupts(ACCES_104_DIO)
            .source("ACCES manual; gpio-104-dio-48e.c")
    }
}

impl Model {
    const fn within(mut self, first: u16, last: u16, step: u16) -> Self {
        if let Bus::Isa { limits, .. } = &mut self.bus {
            (limits.first, limits.last, limits.step) = (first, last, step);
        }
        self
    }

    /// Sets a port range that is known only from secondary sources. The base must be a multiple of
    /// the extent.
    const fn reportedly_within(mut self, first: u16, last: u16) -> Self {
        if let Bus::Isa { limits, extent, .. } = &mut self.bus {
            (limits.first, limits.last, limits.step) = (first, last, *extent);
            limits.confirmed = false;
        }
        self
    }

    const fn factory(mut self, base: u16) -> Self {
        if let Bus::Isa { factory_base, .. } = &mut self.bus {
            *factory_base = Some(base);
        }
        self
    }

    const fn plug_and_play(mut self) -> Self {
        self.plug_and_play = true;
        self
    }

    const fn irqs(mut self, lines: &'static [u8]) -> Self {
        if let Bus::Isa { irqs, .. } = &mut self.bus {
            *irqs = lines;
        }
        self
    }

    const fn old_bar(mut self, old: u8) -> Self {
        if let Bus::Pci { bar, .. } = &mut self.bus
            && let Bar::Fixed(new) = *bar
        {
            *bar = Bar::BySubsystem { old, new };
        }
        self
    }

    const fn or_chips(mut self, chips: u8) -> Self {
        self.fewer_chips = Some(chips);
        self
    }

    const fn indexed(mut self) -> Self {
        self.indexed = true;
        self
    }

    const fn buffers(mut self, buffers: Buffers) -> Self {
        self.buffers = buffers;
        self
    }

    const fn set_up(mut self, steps: &'static [Step]) -> Self {
        self.set_up = steps;
        self
    }

    const fn interrupts(mut self, interrupts: Interrupts) -> Self {
        self.interrupts = Some(interrupts);
        self
    }

    const fn no_interrupt(mut self) -> Self {
        self.interrupts = None;
        self
    }

    const fn comedi(mut self, module: Text, source: Text) -> Self {
        self.comedi = Some(module);
        self.source(source)
    }

    const fn source(mut self, source: Text) -> Self {
        self.source = source;
        self
    }
}
