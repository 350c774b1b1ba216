//! `selftest`: tests a card with its loads disconnected, and reports which pin or wire is bad.
//!
//! It uses a card's [`Ports`](crate::control::platform::Ports) directly, bypassing the rules on
//! lines, so it is the same on every backend. `probe` drives the card and collects the readings,
//! `response` and `diagnose` interpret them, and `report` formats the result.

pub(super) mod command;
mod diagnose;
mod initialization;
mod place;
mod probe;
mod report;
mod response;
#[cfg(test)]
mod tests;

use crate::backend::CardUser;
use crate::card::{Model, Spec};
use crate::config::{Card, CardId, Config, Id};
use crate::control::platform;
use crate::control::store::{self, ConfigOptions, DaemonKind, Lock, RunDir, StateFile};
use crate::error::{Error, Result, bail, error};
use crate::rpc::client::Socket;
use crate::rpc::protocol::Access;

pub(crate) use place::Plug;
pub(crate) use report::Report;

/// Tests a card, and leaves it uninitialized with every pin an input. `name` is a card in the
/// config file, or else a model as `--card` takes it.
pub(crate) fn run(
    dir: &RunDir,
    choice: &ConfigOptions,
    name: Option<&str>,
    plugs: &[Plug],
) -> Result<Report> {
    let (config, index) = choose_card(dir, choice, name)?;
    let card = &config.cards[index];
    Plug::check(plugs, card.spec.layout())?;
    // A member of the service's group may open the socket, but not the lock.
    if Socket::try_connect(&dir.socket(), Access::Write)?.is_some() {
        return Err(daemon_has_the_card());
    }
    let lock = Lock::open(dir)?;
    lock.wait_for_supervisor();
    // Signals are blocked under the lock, so an interrupted test still finishes with every pin an
    // input.
    lock.access(
        || false,
        || {
            match lock.daemon() {
                Some(DaemonKind::Service) => return Err(daemon_has_the_card()),
                Some(DaemonKind::Temporary) => bail!(
                    Busy,
                    "a pulse, a hold or another command that waits is using the cards";
                    "let it end, or stop it"
                ),
                None => {}
            }
            let platform = platform::open(dir, choice.backend)?;
            let address = platform.identify(&config).swap_remove(index.index())?;
            // Open the card in the daemon's role, which allows VFIO. The reset that VFIO causes is
            // harmless here.
            let mut ports = platform.open(card, &address, CardUser::Service)?;
            ports.prepare()?;
            initialization::forget(dir, &*platform, card, &address)?;
            let readings = probe::run(&mut *ports, card.spec.layout())?;
            let checks = diagnose::checks(&readings, plugs);
            Ok(Report::new(
                &card.spec,
                address,
                ports.backend_name(),
                &readings,
                checks,
            ))
        },
    )
}

fn daemon_has_the_card() -> Error {
    error!(
        Busy,
        "a daemon has the card";
        "stop it (`sudo systemctl stop dio8255`), and disconnect the loads"
    )
}

/// Loads the config file as it is now, and finds the card to test.
fn choose_card(
    dir: &RunDir,
    choice: &ConfigOptions,
    name: Option<&str>,
) -> Result<(Config, CardId)> {
    let running = StateFile::peek(dir)?.filter(|state| !state.chips.all_fresh());
    let active = running.as_ref().map(|state| &*state.config);
    let load = |choice: &ConfigOptions| store::load(choice.source(active)?);
    let is_model = |name: &str| name.contains('@') || Model::all().any(|m| m.answers_to(name));
    let model = match name {
        Some(name) => {
            let named = load(choice).and_then(|config| Ok((card_called(&config, name)?, config)));
            match named {
                Ok((index, config)) => return Ok((config, index)),
                Err(error) if choice.card.is_some() => return Err(error),
                Err(error) if Spec::parse(name).is_err() && !is_model(name) => return Err(error),
                Err(_) => Some(name.to_owned()),
            }
        }
        None => choice.card.clone(),
    };
    let wanted = model.as_deref().map(Spec::parse).transpose()?;
    let config = load(&ConfigOptions {
        card: model,
        ..choice.clone()
    })?;
    let fits = |card: &Card| wanted.as_ref().is_none_or(|spec| may_be(card, spec));
    let fitting: Vec<_> = config
        .cards
        .ids()
        .filter(|&index| fits(&config.cards[index]))
        .collect();
    let [index] = fitting[..] else {
        let names: Vec<_> = config.cards.iter().map(|card| &*card.name).collect();
        bail!(
            Usage,
            "there are {} cards", names.len();
            "name the one to test: {}", names.join(", ")
        );
    };
    Ok((config, index))
}

/// The card with this name, or else the only one of this model.
fn card_called(config: &Config, name: &str) -> Result<CardId> {
    config.card_named(name).or_else(|unknown| {
        let model = Model::find(name).ok();
        let cards = config.cards.entries();
        let of_model = cards.filter(|(_, card)| Some(card.spec.entry()) == model);
        match Vec::from_iter(of_model)[..] {
            [(only, _)] => Ok(only),
            _ => Err(unknown),
        }
    })
}

/// Whether `card` could be the one that `spec` describes. Either may lack a PCI address.
fn may_be(card: &Card, spec: &Spec) -> bool {
    let addresses = card.spec.address().zip(spec.address());
    card.spec.model() == spec.model() && addresses.is_none_or(|(one, other)| one == other)
}
