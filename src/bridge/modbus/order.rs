//! `--order`: the number of each card and watchdog, from which their addresses follow.
//!
//! The order stays the same while a bridge runs, so no reload can give an address to another card
//! or watchdog.

use std::fmt;
use std::str::FromStr;

use crate::error::{Result, bail};
use crate::rpc::protocol::reply::Status;

/// The names of the cards and of the watchdogs, each at the index that is its number. A name that
/// the active config lacks keeps its number. That is why there are two lists: nothing else could
/// say whether such a name was a card or a watchdog.
#[derive(Clone, Debug)]
pub(crate) struct Order {
    pub(super) cards: Vec<String>,
    pub(super) watchdogs: Vec<String>,
}

impl Order {
    /// The order of the active config.
    pub(crate) fn of(status: &Status) -> Self {
        Self {
            cards: status.cards.iter().map(|c| c.name.clone()).collect(),
            watchdogs: status.watchdogs.iter().map(|w| w.name.clone()).collect(),
        }
    }

    /// The order for a bridge without `--order`. One that writes may not take it from a config
    /// that could have been reordered since the bridge last ran.
    pub(super) fn by_default(status: &Status, write: bool) -> Result<Self> {
        let order = Self::of(status);
        if write && order.could_differ() {
            bail!(
                Usage,
                "with several cards or watchdogs, --write needs --order, so that editing the \
                 config file cannot send a write to another relay";
                "for the config's present order, add --order {order}"
            );
        }
        Ok(order)
    }

    /// Whether the same names could be in another order.
    pub(crate) fn could_differ(&self) -> bool {
        self.cards.len() > 1 || self.watchdogs.len() > 1
    }

    /// Warns of the cards and watchdogs that have no number.
    pub(crate) fn warn_of_omissions(&self, status: &Status) {
        let (mut added, mut longer) = (Self::of(status), self.clone());
        added.cards.retain(|name| !self.cards.contains(name));
        added
            .watchdogs
            .retain(|name| !self.watchdogs.contains(name));
        let names = [&added.cards[..], &added.watchdogs].concat().join(", ");
        if !names.is_empty() {
            longer.cards.extend(added.cards);
            longer.watchdogs.extend(added.watchdogs);
            log::warn!(
                "no Modbus address leads to {names}; start the bridge with --order {longer}, or \
                 after a rename, put the new name in the place of the old one"
            );
        }
    }
}

impl FromStr for Order {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let list = |text: &str| {
            let mut names = Vec::new();
            for name in text.split(',').map(|name| name.trim().to_owned()) {
                if name.is_empty() || name.contains('/') {
                    return Err(
                        "write it like rack1,rack2, or with watchdogs rack1,rack2/plc,vent",
                    );
                } else if names.contains(&name) {
                    return Err("name each card and each watchdog only once");
                }
                names.push(name);
            }
            Ok(names)
        };
        let (cards, watchdogs) = match text.split_once('/') {
            Some((cards, watchdogs)) => (list(cards)?, list(watchdogs)?),
            None => (list(text)?, Vec::new()),
        };
        Ok(Self { cards, watchdogs })
    }
}

impl fmt::Display for Order {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.cards.join(","))?;
        match self.watchdogs.is_empty() {
            true => Ok(()),
            false => write!(out, "/{}", self.watchdogs.join(",")),
        }
    }
}
