//! [`Ports`] for a card that the kernel's Comedi drives.

use std::path::{Path, PathBuf};

use super::traits::Ports;
use crate::backend::{CardUser, ComediCard, Host, Ownership};
use crate::card::{Address, Backend, Spec};
use crate::chip::{Bit, Level, Mode, Port};
use crate::config::Config;
use crate::driver::Driver;
use crate::error::{Error, Result, bail, error};
use crate::hal::{Irq, PortIo};

/// A card that is open through its Comedi device node.
pub(super) struct Comedi {
    card: ComediCard,
    spec: Spec,
    address: Address,
    run_dir: PathBuf,
    ownership: Option<Ownership>,
    /// The mode and the output latches of each chip that has been configured or adopted.
    chips: Vec<Option<(Mode, [u8; 3])>>,
}

impl Comedi {
    pub(super) fn open(
        spec: Spec,
        address: Address,
        user: CardUser,
        run_dir: &Path,
    ) -> Result<Self> {
        Ok(Self {
            card: ComediCard::open(&spec, &address, user)?,
            chips: vec![None; spec.layout().chips()],
            spec,
            address,
            run_dir: run_dir.to_owned(),
            ownership: None,
        })
    }

    fn initialize(
        &mut self,
        chip: usize,
        mode: Mode,
        outputs: [u8; 3],
        probe: Option<Port>,
    ) -> Result<Option<u8>> {
        self.adopt(chip, mode, outputs)?;
        let read = self.card.configure(chip, mode, outputs, probe);
        read.inspect_err(|_| self.chips[chip] = None)
    }
}

/// Opens and closes the device node of each Comedi card, which blocks while another program is in a
/// call on that node. The daemon runs this in a thread before the event loop opens a card, so that
/// a stuck device fails the request without delaying timers. `backend` overrides each card's
/// backend.
pub(crate) fn wait_for_comedi(config: &Config, backend: Option<Backend>) {
    let host = Host::real();
    for card in config.cards.iter() {
        if backend.unwrap_or(card.spec.backend()) == Backend::Comedi
            && let Some(Ok(address)) = host.locate(&[(&card.name, &card.spec)]).pop()
        {
            // Ignore errors: the event loop gets the same error when it opens the card, and reports
            // it.
            let _ = host.survey_comedi(&card.spec, &address);
        }
    }
}

fn mode_0_only() -> Error {
    error!(Unsupported, "Comedi has mode 0 only"; "modes 1 and 2 need another backend")
}

impl Ports for Comedi {
    fn backend_name(&self) -> &'static str {
        Backend::Comedi.name()
    }

    fn resets_on_open(&self) -> bool {
        false
    }

    fn prepare(&mut self) -> Result<()> {
        if self.ownership.is_none() {
            self.ownership = Some(Ownership::take(&self.spec, &self.address, &self.run_dir)?);
        }
        self.card.reconnect()
    }

    fn adopt(&mut self, chip: usize, mode: Mode, outputs: [u8; 3]) -> Result<()> {
        let Some(known) = self.chips.get_mut(chip) else {
            bail!(Name, "the card has no chip {chip}");
        };
        if !mode.is_basic() {
            return Err(mode_0_only());
        }
        let latches = Port::ALL.map(|port| outputs[port.index()] & mode.outputs(port));
        *known = Some((mode, latches));
        Ok(())
    }

    fn configure(&mut self, chip: usize, mode: Mode, outputs: [u8; 3]) -> Result<()> {
        self.initialize(chip, mode, outputs, None).map(drop)
    }

    fn configure_and_read(
        &mut self,
        chip: usize,
        mode: Mode,
        outputs: [u8; 3],
        port: Port,
    ) -> Result<Option<u8>> {
        self.initialize(chip, mode, outputs, Some(port))
    }

    fn has_lost_mode(&mut self, chip: usize, mode: Mode) -> Result<bool> {
        Ok(!self.card.has_mode(chip, mode)?)
    }

    fn read(&mut self, chip: usize, port: Port) -> Result<u8> {
        self.card.read(chip, port)
    }

    fn write(&mut self, chip: usize, port: Port, mask: u8, bits: u8) -> Result<()> {
        let Some(Some((mode, latches))) = self.chips.get_mut(chip) else {
            bail!(Refused, "the mode of chip {chip} is unknown"; "configure or adopt it first");
        };
        if mask & !mode.outputs(port) != 0 {
            bail!(
                Input,
                "port {port} of chip {chip} has inputs among the pins {mask:#04x}"
            );
        }
        if mask != 0 {
            let byte = latches[port.index()] & !mask | bits & mask;
            self.card.write(chip, port, byte)?;
            latches[port.index()] = byte;
        }
        Ok(())
    }

    fn set_reset(&mut self, chip: usize, bit: Bit, level: Level) -> Result<()> {
        self.write(chip, Port::C, bit.mask(), level.fill())
    }

    fn driver(&mut self) -> Result<&mut Driver<dyn PortIo>> {
        Err(mode_0_only())
    }

    fn irq(&mut self, _: &[(usize, Port)]) -> Result<Box<dyn Irq>> {
        bail!(Unsupported, "the comedi backend does not support interrupts"; "remove `irq`")
    }
}
