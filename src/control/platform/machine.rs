//! The cards in this machine, as a [`Platform`].

use std::path::PathBuf;

use super::comedi::Comedi;
use super::traits::{Platform, Ports};
use crate::backend::{CardUser, Device, Host, Ownership};
use crate::card::{Address, Backend, Spec};
use crate::chip::Port;
use crate::config::{Card, Config};
use crate::driver::Driver;
use crate::error::Result;
use crate::hal::{Irq, PortIo};
use crate::time::{Timestamp, monotonic};

/// The real machine. `backend`, if set, overrides each card's backend in the config file.
pub(super) struct Machine {
    pub run_dir: PathBuf,
    pub backend: Option<Backend>,
}

/// A real card whose registers the driver accesses directly.
struct Hardware {
    driver: Driver<Device>,
    spec: Spec,
    address: Address,
    run_dir: PathBuf,
    ownership: Option<Ownership>,
}

impl Platform for Machine {
    fn now(&self) -> Timestamp {
        monotonic()
    }

    fn identify(&self, config: &Config) -> Vec<Result<String>> {
        let cards: Vec<_> = config.cards.iter().map(|c| (&*c.name, &c.spec)).collect();
        let found = Host::real().locate(&cards).into_iter();
        found.map(|address| Ok(address?.to_string())).collect()
    }

    fn open(&self, card: &Card, address: &str, user: CardUser) -> Result<Box<dyn Ports>> {
        let spec = match self.backend {
            Some(backend) => card.spec.with_backend(backend)?,
            None => card.spec.clone(),
        };
        let address: Address = address.parse()?;
        Ownership::check(&spec, &address, &self.run_dir)?;
        if spec.backend() == Backend::Comedi {
            return Ok(Box::new(Comedi::open(spec, address, user, &self.run_dir)?));
        }
        let device = Device::open(&spec, &address, user)?;
        Ok(Box::new(Hardware {
            driver: Driver::new(device, card.spec.layout().clone()),
            spec,
            address,
            run_dir: self.run_dir.clone(),
            ownership: None,
        }))
    }

    fn restore_claim(&self, card: &Card, address: &str) -> Result<()> {
        Ownership::restore(&card.spec, &address.parse()?, &self.run_dir)
    }

    fn release(&self, card: &Card, address: &str) -> Result<()> {
        Ownership::release(&card.spec, &address.parse()?, &self.run_dir)
    }
}

impl Ports for Hardware {
    fn backend_name(&self) -> &'static str {
        self.driver.bus().route()
    }

    fn resets_on_open(&self) -> bool {
        self.driver.bus().resets_on_open()
    }

    fn prepare(&mut self) -> Result<()> {
        if self.ownership.is_none() {
            self.ownership = Some(Ownership::take(&self.spec, &self.address, &self.run_dir)?);
        }
        self.driver.bus_mut().prepare()
    }

    fn driver(&mut self) -> Result<&mut Driver<dyn PortIo>> {
        Ok(&mut self.driver)
    }

    fn irq(&mut self, streams: &[(usize, Port)]) -> Result<Box<dyn Irq>> {
        for &(chip, port) in streams {
            self.driver.bus_mut().use_handshake(chip, port);
        }
        self.driver.bus_mut().irq()
    }
}
