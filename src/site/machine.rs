//! The cards in this machine, as a [`Site`].

use std::path::PathBuf;

use super::comedi::Comedi;
use super::registers::{Link, Registers};
use super::traits::{Ports, Site};
use crate::backend::{Device, Host, Ownership, Role};
use crate::card::{Address, Backend, Spec};
use crate::chip::Port;
use crate::config::{Card, Config};
use crate::error::Result;
use crate::hal::{Irq, PortIo};
use crate::time::{Moment, monotonic};

pub(super) struct Machine {
    pub run_dir: PathBuf,
    pub backend: Option<Backend>,
}

struct Hardware {
    device: Device,
    spec: Spec,
    address: Address,
    run_dir: PathBuf,
    ownership: Option<Ownership>,
}

impl Site for Machine {
    fn now(&self) -> Moment {
        monotonic()
    }

    fn identify(&self, config: &Config) -> Vec<Result<String>> {
        let cards: Vec<_> = config.cards.iter().map(|c| (&*c.name, &c.spec)).collect();
        let found = Host::real().locate(&cards).into_iter();
        found.map(|address| Ok(address?.to_string())).collect()
    }

    fn open(&self, card: &Card, address: &str, role: Role) -> Result<Box<dyn Ports>> {
        let spec = match self.backend {
            Some(backend) => card.spec.with_backend(backend)?,
            None => card.spec.clone(),
        };
        let address: Address = address.parse()?;
        Ownership::check(&spec, &address, &self.run_dir)?;
        if spec.backend() == Backend::Comedi {
            return Ok(Box::new(Comedi::open(spec, address, role, &self.run_dir)?));
        }
        let hardware = Hardware {
            device: Device::open(&spec, &address, role)?,
            spec,
            address,
            run_dir: self.run_dir.clone(),
            ownership: None,
        };
        Ok(Box::new(Registers::new(
            hardware,
            card.spec.layout().clone(),
        )))
    }

    fn restore_claim(&self, card: &Card, address: &str) -> Result<()> {
        Ownership::restore(&card.spec, &address.parse()?, &self.run_dir)
    }

    fn release(&self, card: &Card, address: &str) -> Result<()> {
        Ownership::release(&card.spec, &address.parse()?, &self.run_dir)
    }
}

impl PortIo for Hardware {
    fn read(&mut self, offset: u16) -> Result<u8> {
        self.device.read(offset)
    }

    fn write(&mut self, offset: u16, byte: u8) -> Result<()> {
        self.device.write(offset, byte)
    }
}

impl Link for Hardware {
    fn route(&self) -> &'static str {
        self.device.route()
    }

    fn resets_on_open(&self) -> bool {
        self.device.resets_on_open()
    }

    fn prepare(&mut self) -> Result<()> {
        if self.ownership.is_none() {
            self.ownership = Some(Ownership::take(&self.spec, &self.address, &self.run_dir)?);
        }
        self.device.prepare()
    }

    fn irq(&mut self, streams: &[(usize, Port)]) -> Result<Box<dyn Irq>> {
        for &(chip, port) in streams {
            self.device.use_handshake(chip, port);
        }
        self.device.irq()
    }
}
