//! The `prepare` command, which does the steps that need root before an unprivileged daemon starts.
//!
//! Nothing here opens a card's registers.

mod access;
mod binding;
mod comedi;
#[cfg(test)]
mod tests;

use std::path::Path;

use nix::unistd::geteuid;
use serde_json::json;

use super::{Options, output};
use crate::backend::{Function, Host, IRQ_DRIVER, Node, Ownership, UIO_DRIVER, VFIO_DRIVER};
use crate::card::{Address, Backend, Spec};
use crate::config::Config;
use crate::error::{ErrorKind, Result, bail};
use crate::rpc::client::Socket;
use crate::rpc::protocol::Access;
use access::Grantee;

/// Make the configured cards ready for the service, as root; no pin changes
///
/// The command checks /proc/ioports for conflicts, and unbinds PCI cards from Comedi unless Comedi
/// is their backend. It binds Comedi, VFIO or an interrupt driver where one is needed, and gives
/// the cards' device files to the user dio8255. Cards that are not in the config file are left
/// alone.
///
/// The service runs this command before each start and reload. Its effects last until the next
/// boot.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sudo dio8255 prepare
  sudo dio8255 prepare --undo")]
pub(super) struct Args {
    /// Bind an initialized card to VFIO or Comedi, even though that resets the card. Also replace
    /// an ISA card that is attached to Comedi at the wrong base address
    #[arg(long)]
    force: bool,
    /// Do nothing and exit 0 if the config file is missing or invalid, so that `serve` reports the
    /// error
    #[arg(long)]
    ignore_bad_config: bool,
    /// Only prevent kernel drivers from binding to the configured PCI cards, as the udev rule does
    #[arg(long, conflicts_with_all = ["force", "undo"])]
    reserve: bool,
    /// Give every card back to root and to the kernel's drivers. This needs no config file
    #[arg(long, conflicts_with_all = ["force", "ignore_bad_config"])]
    undo: bool,
    /// Make Comedi attach the NI cards that are in use again, as the sleep hook does after a
    /// suspend. This makes their pins inputs
    #[arg(long, conflicts_with_all = ["force", "ignore_bad_config", "reserve", "undo"])]
    resume: bool,
}

pub(super) fn run(args: Args, options: &Options) -> Result<u8> {
    if options.mock {
        return Ok(0);
    }
    if !geteuid().is_root() {
        bail!(Permission, "only root can prepare a card"; "use sudo");
    }
    let host = Host::real();
    let done = if args.undo {
        undo(&host, options)
    } else if args.resume {
        comedi::resume(&host, options.dir()?.path())
    } else if args.reserve {
        load(options).and_then(|config| reserve(&host, &config))
    } else {
        load(options).and_then(|config| prepare(&host, &config, args.force, options))
    };
    match done {
        Err(cause) if args.ignore_bad_config && cause.kind().exit_code() == 2 => Ok(0),
        done => done.map(|()| 0),
    }
}

/// Loads the config file, and applies `--backend` to its cards.
fn load(options: &Options) -> Result<Config> {
    let mut config = options.load_config()?;
    if let Some(backend) = options.backend {
        for (_, card) in config.cards.entries_mut() {
            card.spec = card.spec.with_backend(backend)?;
        }
    }
    Ok(config)
}

/// A card from the config file that has been located on this machine.
struct Card<'a> {
    name: &'a str,
    spec: &'a Spec,
    address: Address,
    /// `None` unless it is a PCI card.
    function: Option<Function>,
}

fn find<'a>(host: &Host, config: &'a Config) -> Vec<Result<Card<'a>>> {
    let specs: Vec<_> = config.cards.iter().map(|c| (&*c.name, &c.spec)).collect();
    let found = specs.iter().zip(host.locate(&specs));
    let card = |(&(name, spec), address): (_, Result<Address>)| {
        let address = address?;
        let function = match address {
            Address::Pci(slot) => Some(host.card_in(slot, spec)?),
            Address::Isa(_) | Address::Comedi(_) => None,
        };
        Ok(Card {
            name,
            spec,
            address,
            function,
        })
    };
    found.map(card).collect()
}

/// Reserves all the configured PCI cards at once, because the udev event for one card loads a
/// module that binds to every card that it knows. A missing card must not prevent the others from
/// being reserved.
fn reserve(host: &Host, config: &Config) -> Result<()> {
    let cards = find(host, config).into_iter().flatten();
    let cards = cards.filter(|card| !card.uses_comedi());
    let functions = cards.filter_map(|card| card.function);
    let results: Vec<_> = functions.map(|f| binding::reserve(&f)).collect();
    results.into_iter().collect()
}

/// Prepares the cards. Every card is checked before any is changed.
fn prepare(host: &Host, config: &Config, force: bool, options: &Options) -> Result<()> {
    let mut cards: Vec<_> = find(host, config).into_iter().collect::<Result<_>>()?;
    let run_dir = options.dir()?;
    for card in &cards {
        let checked = card.check(host, run_dir.path(), force);
        checked.map_err(|cause| cause.about(format_args!("card {}", card.name)))?;
    }
    load_isa_interrupts(host, &cards);
    let grantee = Grantee::service_user()?;
    // A Comedi module binds to every card that is not yet reserved, so the cards that use Comedi
    // come last. Among those, the ISA cards come first, since their device nodes can only be
    // created when Comedi is first loaded.
    cards.sort_by_key(|card| card.uses_comedi().then_some(card.function.is_some()));
    let isa_nodes = comedi::isa_nodes(cards.iter().map(|card| card.spec));
    let may_replace = |node: &Node| force && !cards.iter().any(|card| card.is_on(host, node));
    for card in &cards {
        let report = |change: String| report(options, &card.address, change);
        let ready = if card.uses_comedi() {
            let node = card.attach_to_comedi(host, isa_nodes, may_replace, report);
            node.and_then(|node| grantee.grant(&node.path))
        } else {
            let function = card.bind(host, report);
            function.and_then(|function| card.grant(host, function.as_ref(), &grantee))
        };
        ready.map_err(|cause| cause.about(format_args!("card {}", card.name)))?;
    }
    Ok(())
}

/// Loads the interrupt module for the ISA cards. Their IRQ numbers can only be given when the
/// module is loaded. If this fails, the daemon reports it and polls the cards instead.
fn load_isa_interrupts(host: &Host, cards: &[Card<'_>]) {
    let wired = || cards.iter().filter(|card| card.spec.irq_line().is_some());
    if wired().all(|card| host.uio_node(card.spec, None).is_ok()) {
        return;
    }
    let mut lines: Vec<_> = wired().filter_map(|card| card.spec.irq_line()).collect();
    lines.sort_unstable();
    lines.dedup();
    let lines: Vec<_> = lines.iter().map(u8::to_string).collect();
    let loaded = binding::unload(IRQ_DRIVER)
        .and_then(|()| binding::modprobe(&[IRQ_DRIVER, &format!("irq={}", lines.join(","))]));
    if let Err(cause) = loaded {
        log::warn!("no ISA interrupts: {cause}");
    }
}

/// Whether a card has been initialized. Such a card is claimed by a run directory, so the ownership
/// check fails for any other directory.
fn is_initialized(spec: &Spec, address: &Address) -> bool {
    Ownership::check(spec, address, Path::new("/")).is_err()
}

impl Card<'_> {
    fn uses_vfio(&self, host: &Host) -> bool {
        host.planned_backend(self.spec, self.function.as_ref()) == Backend::Vfio
    }

    fn uses_comedi(&self) -> bool {
        self.spec.backend() == Backend::Comedi
    }

    /// Whether the card uses the Comedi backend, but is not attached to Comedi yet.
    fn awaits_comedi(&self, host: &Host) -> bool {
        match (&self.function, &self.address) {
            _ if !self.uses_comedi() => false,
            (Some(function), _) => host.comedi_of(function).is_none(),
            (None, Address::Isa(_)) => (host.survey_comedi(self.spec, &self.address))
                .is_err_and(|missing| missing.kind() == ErrorKind::Io),
            (None, _) => false,
        }
    }

    /// Whether the card is attached to this Comedi node.
    fn is_on(&self, host: &Host, node: &Node) -> bool {
        let survey = || host.survey_comedi(self.spec, &self.address);
        self.uses_comedi() && survey().is_ok_and(|survey| survey.node.path == node.path)
    }

    fn check(&self, host: &Host, run_dir: &Path, force: bool) -> Result<()> {
        Ownership::check(self.spec, &self.address, run_dir)?;
        host.check_ports(self.spec)?;
        let function = self.function.as_ref();
        if let Some(function) = function.filter(|_| !self.uses_comedi() || self.awaits_comedi(host))
        {
            binding::check_release(function, Path::new("/proc"))?;
        }
        let moves_to_vfio = self.uses_vfio(host)
            && function.is_some_and(|f| !f.is_bound_to(VFIO_DRIVER))
            // Under lockdown, only VFIO or Comedi can have initialized the card.
            && (host.lockdown().is_none() || function.is_some_and(|f| host.comedi_of(f).is_some()));
        let driver = match (moves_to_vfio, self.awaits_comedi(host)) {
            (true, _) => VFIO_DRIVER,
            (_, true) => "Comedi",
            _ => return Ok(()),
        };
        if !force && is_initialized(self.spec, &self.address) {
            bail!(
                WouldMove,
                "binding it to {driver} would drop its outputs";
                "when that is safe, stop the service and run `sudo dio8255 prepare --force`"
            );
        }
        Ok(())
    }

    /// Attaches the card to Comedi, unless it is attached already. Returns its device node.
    fn attach_to_comedi(
        &self,
        host: &Host,
        isa_nodes: u32,
        may_replace: impl Fn(&Node) -> bool,
        report: impl Fn(String) -> Result<()>,
    ) -> Result<Node> {
        // A module that was loaded for another card may have taken this one too.
        if self.awaits_comedi(host) {
            let node = match &self.function {
                Some(function) => comedi::bind(host, self.spec, function)?,
                None => comedi::attach(host, self.spec, isa_nodes, may_replace)?,
            };
            report(format!("given to Comedi, as {}", node.path.display()))?;
        }
        Ok(host.survey_comedi(self.spec, &self.address)?.node)
    }

    /// Binds a PCI card to the kernel driver that it needs, if any. Returns the card's updated PCI
    /// function.
    fn bind(&self, host: &Host, report: impl Fn(String) -> Result<()>) -> Result<Option<Function>> {
        let Some(function) = &self.function else {
            return Ok(None);
        };
        // Read the binding again, since reloading the interrupt module for an ISA card unbinds this
        // card.
        let function = &host.card_in(function.slot, self.spec)?;
        // If there is no IOMMU, the daemon reports that and suggests the fix.
        let vfio = self.uses_vfio(host) && function.iommu_group().is_some();
        let through_plx = self
            .spec
            .entry()
            .interrupts
            .is_some_and(|i| i.through_plx());
        let wanted: &[&str] = match (vfio, self.spec.wants_irq(), through_plx) {
            (true, ..) => &[VFIO_DRIVER],
            (_, false, _) => &[],
            (_, _, true) => &[IRQ_DRIVER, UIO_DRIVER],
            (_, _, false) => &[UIO_DRIVER],
        };

        binding::reserve(function)?;
        function.keep_powered()?;
        let mut bound = function.driver.as_deref();
        let in_the_way =
            |driver: &&str| function.foreign_driver().is_some() || (vfio && *driver != VFIO_DRIVER);
        if let Some(driver) = bound.take_if(|driver| in_the_way(driver)) {
            binding::unbind(function)?;
            report(format!("unbound from {driver}"))?;
        }
        if bound.is_none() {
            match binding::bind_first(function, wanted) {
                Ok(Some(driver)) => report(format!("bound to {driver}"))?,
                Ok(None) => binding::enable(function)?,
                Err(cause) if vfio => return Err(cause),
                Err(cause) => {
                    log::warn!("card {}: no interrupts: {cause}", self.name);
                    binding::enable(function)?;
                }
            }
        }
        host.card_in(function.slot, self.spec).map(Some)
    }

    fn grant(&self, host: &Host, function: Option<&Function>, grantee: &Grantee) -> Result<()> {
        let mut files = Vec::new();
        if self.spec.backend() == Backend::Devport {
            files.push("/dev/port".into());
        }
        if self.spec.wants_irq() {
            files.extend(host.uio_node(self.spec, function));
        }
        if let Some(function) = function {
            files.extend(access::bars(function));
            if self.spec.wants_irq() && function.is_bound_to(UIO_DRIVER) {
                // With this driver, the daemon unmasks the interrupt by writing to the PCI
                // configuration space.
                files.push(function.path.join("config"));
            }
            if function.is_bound_to(VFIO_DRIVER) {
                files.extend(
                    function
                        .iommu_group()
                        .map(|n| Path::new("/dev/vfio").join(n)),
                );
            }
        }
        files.iter().try_for_each(|file| grantee.grant(file))
    }
}

/// Gives the cards back to root and to the kernel. No driver is asked to bind afterwards, since a
/// Comedi driver would make every pin an input.
fn undo(host: &Host, options: &Options) -> Result<()> {
    if Socket::try_connect(&options.socket()?, Access::Write)?.is_some() {
        bail!(Busy, "the daemon is using the cards"; "run `sudo systemctl stop dio8255` first");
    }
    let grantee = Grantee::service_user()?;
    for node in access::nodes(Path::new("/dev")) {
        grantee.revoke(&node)?;
    }
    for function in host.functions() {
        for file in access::bars(&function).chain([function.path.join("config")]) {
            grantee.revoke(&file)?;
        }
        if binding::is_reserved(&function) {
            binding::release(&function)?;
            report(options, &Address::Pci(function.slot), "given back".into())?;
        }
    }
    // The cards have been given back even if this fails. The module may be in use, or may have been
    // loaded by insmod.
    if let Err(cause) = binding::unload(IRQ_DRIVER) {
        log::warn!("{IRQ_DRIVER} stays loaded: {cause}; `sudo rmmod {IRQ_DRIVER}` removes it");
    }
    Ok(())
}

fn report(options: &Options, address: &Address, change: String) -> Result<()> {
    if options.json {
        output::json(&json!({ "address": address.to_string(), "change": change }))
    } else {
        output::line(format_args!("{address}: {change}"))
    }
}
