//! Opens a card for a program that uses the library.

use super::{CardUser, Device, Host};
use crate::{card::Spec, driver::Driver, error::Result};

/// Opens a real card for this program alone: `pc-dio24@0x210`, `pci-dio24`, or
/// `pci-dio24@0000:03:04.0` if there are several.
///
/// It refuses a base that overlaps another device, and a card that a kernel driver, the daemon
/// or another program has. It silences the card's interrupts, and moves no pin. It needs root.
///
/// ```no_run
/// use dio8255::chip::Port;
///
/// let mut driver = dio8255::open("pc-dio24@0x210")?;
/// println!("{:#04x}", driver.read_port(0, Port::B)?);
/// # Ok::<(), dio8255::Error>(())
/// ```
pub fn open(card: &str) -> Result<Driver<Device>> {
    Host::real().open_for_program(&Spec::parse(card)?)
}

impl Host {
    pub(super) fn open_for_program(self, spec: &Spec) -> Result<Driver<Device>> {
        let address = self.locate(&[(spec.model(), spec)]).remove(0)?;
        let opened = self.open(spec, &address, CardUser::Direct)?;
        let ownership = self.take_claim(spec, &address, None)?;
        let mut device = Device::new(self, spec, opened)?;
        device.ownership = Some(ownership);
        device.prepare()?;
        Ok(Driver::new(device, spec.layout().clone()))
    }
}
