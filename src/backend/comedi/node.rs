//! Finds a card's /dev/comediN, and checks that it is the right card. Nothing here accesses the
//! hardware.

use std::{fs, io, path::PathBuf};

use crate::{
    backend::{
        host::{Host, link_name, names_in, open_node},
        pci::Function,
    },
    card::{Address, Attachment, Slot, Spec},
    error::{Error, ErrorKind, Result, bail, error},
    sys::comedi::{Device, Digital},
};

const CLASS: &str = "sys/class/comedi";
pub(super) const CHANNELS: u32 = 24;
const PREPARE: &str = "run `sudo dio8255 prepare`, or start the service";

/// One of Comedi's device nodes.
#[derive(Clone, Debug)]
pub(crate) struct Node {
    /// The node's name, such as `comedi0`.
    name: String,
    pub(crate) path: PathBuf,
    /// The kernel's name for the hardware, or `None` for a node that is reserved for an ISA card.
    hardware: Option<String>,
}

/// What Comedi reports about a card.
pub(crate) struct Survey {
    pub(crate) node: Node,
    pub(crate) board: String,
    /// How many of its subdevices look like an 8255.
    pub(crate) chips: usize,
    /// Whether a program has locked one of the card's chips.
    pub(crate) locked: bool,
    pub(super) device: Device,
    /// The subdevice number of each chip that the config gives the card.
    pub(super) subdevices: Vec<u32>,
}

impl Node {
    /// The N of a path that ends in `comediN`.
    pub(crate) fn number_in(path: &str) -> Option<u32> {
        let digits = path.rsplit('/').next()?.strip_prefix("comedi")?;
        let plain = digits.bytes().all(|byte| byte.is_ascii_digit());
        digits.parse().ok().filter(|_| plain)
    }

    pub(crate) fn slot(&self) -> Option<Slot> {
        self.hardware.as_ref()?.parse().ok()
    }

    /// Whether a driver can be attached to it by hand.
    pub(crate) fn is_for_isa(&self) -> bool {
        self.hardware.is_none()
    }

    /// The hardware's canonical address, whatever name it was found by.
    pub(crate) fn address(&self) -> Address {
        let by_name = || Address::Comedi(format!("/dev/{}", self.name));
        self.slot().map_or_else(by_name, Address::Pci)
    }

    /// Attaches an ISA card's driver, which makes every pin of the card an input.
    pub(crate) fn attach(&self, attachment: &Attachment) -> Result<()> {
        let Attachment { board, options, .. } = attachment;
        let attached = self.open()?.attach(board, options);
        attached.map_err(|cause| match cause.raw_os_error() {
            Some(libc::EBUSY) => error!(
                Owned,
                "Comedi has another card on {}", self.path.display();
                "if that comes from a wrong `base` or `model`, stop the service, and run `sudo dio8255 \
                 prepare --force` and `sudo dio8255 reinit`. Otherwise give this card a `device` of \
                 its own"
            ),
            _ => Error::io(format_args!("attach {board} to {}", self.name), cause)
                .with_fix("`sudo dmesg` may say why"),
        })
    }

    /// Detaches the driver of an ISA card, if there is one. The plain 8255 driver moves no pin.
    pub(crate) fn detach(&self) -> Result<()> {
        let detached = self.open()?.detach();
        detached.map_err(|cause| Error::io(format_args!("detach {}", self.name), cause))
    }

    /// The error for a failed call on a node that was open and attached to its card.
    pub(super) fn call_failed(&self, cause: io::Error) -> Error {
        let path = self.path.display();
        match cause.raw_os_error() {
            Some(libc::EACCES | libc::EBUSY) => self.in_use(),
            Some(libc::ENODEV) => error!(
                Hardware,
                "Comedi has detached the card on {path}";
                "run `sudo dio8255 prepare --force`, then `dio8255 reinit`"
            ),
            _ => error!(Hardware, "cannot use {path}: {cause}"; "run `dio8255 doctor`"),
        }
        .with_source(cause)
    }

    pub(crate) fn in_use(&self) -> Error {
        let path = self.path.display();
        error!(Owned, "another process has locked {path}"; "stop it (`sudo fuser -v {path}`)")
    }

    fn open(&self) -> Result<Device> {
        let file = open_node(&self.path).map_err(|cause| self.failure(cause))?;
        Ok(Device::new(file))
    }

    fn failure(&self, cause: io::Error) -> Error {
        let path = self.path.display();
        match cause.raw_os_error() {
            Some(libc::ENODEV) => error!(Hardware, "Comedi has no card on {path}"; "{PREPARE}"),
            _ => Error::io(format_args!("open {path}"), cause),
        }
    }

    fn survey(self, wanted: usize) -> Result<Survey> {
        let device = self.open()?;
        let board = device.board().map_err(|cause| self.failure(cause))?;
        let digital = device.digital_subdevices();
        let mut chips: Vec<Digital> = digital.map_err(|cause| self.failure(cause))?;
        chips.retain(|subdevice| subdevice.channels == CHANNELS);
        let used = chips.iter().take(wanted);
        Ok(Survey {
            node: self,
            board,
            chips: chips.len(),
            locked: used.clone().any(|chip| chip.locked),
            device,
            subdevices: used.map(|chip| chip.number).collect(),
        })
    }
}

impl Host {
    /// The Comedi node that `device` names, directly or through a link. A path to anything else is
    /// refused, and never opened.
    pub(crate) fn comedi_named(&self, device: &str) -> Result<Node> {
        let target = match fs::canonicalize(self.path(device.trim_start_matches('/'))) {
            Ok(target) => target,
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => bail!(
                Hardware,
                "there is no {device}";
                "`cat /proc/comedi` lists Comedi's cards, once the card's driver is loaded"
            ),
            Err(cause) => return Err(Error::io(format_args!("find {device}"), cause)),
        };
        let nodes = self.comedi_nodes();
        let node = nodes.into_iter().find(|node| node.path == target);
        node.ok_or_else(
            || error!(Config, "{device} is not a Comedi device"; "name one such as /dev/comedi0"),
        )
    }

    /// The node of a PCI card, if Comedi has it.
    pub(crate) fn comedi_of(&self, function: &Function) -> Option<Node> {
        let mut nodes = self.comedi_nodes().into_iter();
        nodes.find(|node| node.slot() == Some(function.slot))
    }

    /// Opens a card's node, and checks that it has the card's chips.
    pub(crate) fn survey_comedi(&self, spec: &Spec, address: &Address) -> Result<Survey> {
        let wanted = spec.layout().chips();
        let survey = match address {
            Address::Isa(base) => self.isa_survey(spec, *base)?,
            Address::Pci(slot) => self.pci_node(spec, *slot)?.survey(wanted)?,
            Address::Comedi(device) => self.comedi_named(device)?.survey(wanted)?,
        };
        if survey.chips < wanted {
            bail!(
                Hardware,
                "{} is a {:?} with {} 8255 subdevices, not {wanted}",
                survey.node.path.display(), survey.board, survey.chips;
                "check `model`, `device` and `chips` against `cat /proc/comedi`"
            );
        }
        Ok(survey)
    }

    fn comedi_nodes(&self) -> Vec<Node> {
        let class = self.path(CLASS);
        let names = names_in(&class).into_iter();
        let node = |name: String| Node {
            path: self.path("dev").join(&name),
            hardware: link_name(&class.join(&name).join("device")),
            name,
        };
        let boards = names.filter(|name| Node::number_in(name).is_some());
        boards.map(node).collect()
    }

    fn pci_node(&self, spec: &Spec, slot: Slot) -> Result<Node> {
        let Some(node) = self.comedi_of(&self.card_in(slot, spec)?) else {
            bail!(Io, "Comedi does not have {slot}"; "{PREPARE}");
        };
        if let Some(device) = spec.device()
            && self.comedi_named(device)?.name != node.name
        {
            bail!(
                Hardware,
                "Comedi has {slot} as /dev/{}, not as {device}", node.name;
                "remove `device`, since the card is found without it"
            );
        }
        Ok(node)
    }

    /// Finds an ISA card's node. Comedi does not report the base address, so the node must be the
    /// only one with the right board name and number of chips. If /proc/ioports is readable, that
    /// board must also own the card's ports.
    fn isa_survey(&self, spec: &Spec, base: u16) -> Result<Survey> {
        let nodes = match spec.device() {
            Some(device) => Vec::from_iter(self.comedi_named(device).ok()),
            None => self.comedi_nodes(),
        };
        let (wanted, boards) = (spec.layout().chips(), isa_boards(spec));
        let fits = |survey: &Survey| {
            let ours = boards.iter().find(|board| board.0 == survey.board);
            survey.chips == wanted
                && ours.is_some_and(|(board, ports)| self.has_ports(board, ports) != Some(false))
        };
        let (mut found, mut denied) = (Vec::new(), None);
        for node in nodes.into_iter().filter(Node::is_for_isa) {
            match node.survey(wanted) {
                Ok(survey) if fits(&survey) => found.push(survey),
                Err(cause) if cause.kind() == ErrorKind::Permission => denied = Some(cause),
                _ => {}
            }
        }
        if let [first, second, ..] = &found[..] {
            bail!(
                Config,
                "the card at {base:#x} could be /dev/{} or /dev/{}",
                first.node.name, second.node.name;
                "say which, with `device`"
            );
        }
        found.pop().ok_or_else(|| {
            let place = spec.device().map(|device| format!(" on {device}"));
            let (model, place) = (spec.model(), place.unwrap_or_default());
            denied.unwrap_or(error!(Io, "Comedi has no {model} at {base:#x}{place}"; "{PREPARE}"))
        })
    }
}

/// The board names that Comedi may use for an ISA card, each with the ports that it would then own:
/// the name that `prepare` would attach, and the model's own.
fn isa_boards(spec: &Spec) -> Vec<(String, Vec<u16>)> {
    let base = Vec::from_iter(spec.ports().map(|ports| *ports.start()));
    let own = [spec.model().to_owned(), spec.model().replace('-', "")];
    let own = own.map(|board| (board, base.clone()));
    let attached = spec.attachment().map(|a| (a.board, a.options));
    attached.into_iter().chain(own).collect()
}
