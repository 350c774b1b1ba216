//! The mock as a [`Platform`].

use super::traits::{Platform, Ports};
use crate::backend::CardUser;
use crate::chip::Port;
use crate::config::{Card, Config};
use crate::control::plant::Boot;
use crate::driver::Driver;
use crate::error::Result;
use crate::hal::{Irq, PortIo};
use crate::mock::{MockCard, World};
use crate::time::Timestamp;

/// A card's key in the mock: its address, or its model if the config leaves the address to be
/// detected.
pub(crate) fn mock_key(card: &Card) -> String {
    let address = card.spec.address();
    address.map_or_else(|| card.spec.model().to_owned(), |at| at.to_string())
}

pub(crate) fn mock_card(world: &World, card: &Card) -> Result<MockCard> {
    world.card(&mock_key(card), card.spec.layout().chips())
}

impl Platform for World {
    fn now(&self) -> Timestamp {
        Timestamp::from_nanos(self.now_ns())
    }

    fn boot(&self) -> Boot {
        Boot {
            at: Timestamp::from_nanos(self.booted_ns()),
            // Users' tests start with a new mock or `sim reboot`, and expect no dead time then.
            motors_may_turn: false,
        }
    }

    fn identify(&self, config: &Config) -> Vec<Result<String>> {
        config.cards.iter().map(|card| Ok(mock_key(card))).collect()
    }

    fn open(&self, card: &Card, _: &str, _: CardUser) -> Result<Box<dyn Ports>> {
        let layout = card.spec.layout().flattened();
        Ok(Box::new(Driver::new(mock_card(self, card)?, layout)))
    }

    fn world(&self) -> Option<&World> {
        Some(self)
    }
}

impl Ports for Driver<MockCard> {
    fn backend_name(&self) -> &'static str {
        "mock"
    }

    fn driver(&mut self) -> Result<&mut Driver<dyn PortIo>> {
        Ok(self)
    }

    fn irq(&mut self, _: &[(usize, Port)]) -> Result<Box<dyn Irq>> {
        self.bus().irq()
    }
}
