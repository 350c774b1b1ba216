//! Loads the record, keeps up with it, and takes up a changed file.

use std::rc::Rc;

use super::Engine;
use super::cards::Cards;
use crate::backend::Role;
use crate::config::{Config, Source};
use crate::error::{Error, ErrorKind, Result, error};
use crate::plant::{DAEMON, Keeper, Plant, Stage, State};
use crate::protocol::reply::Warnings;
use crate::site::{self, Site};
use crate::store::{self, Choice, Lock, Record, RunDir};

/// A direct command's name as a keeper until it needs one. No job ever has it.
pub(super) const NOBODY: Keeper = Keeper::MAX;

impl Engine {
    /// Adopts the record, or starts from the file. The caller holds the lock. No card is touched.
    pub(crate) fn open(dir: RunDir, lock: Rc<Lock>, choice: Choice, daemon: bool) -> Result<Self> {
        let site = site::open(&dir, choice.backend)?;
        Self::on_site(site, dir, lock, choice, daemon)
    }

    pub(super) fn on_site(
        site: Box<dyn Site>,
        dir: RunDir,
        lock: Rc<Lock>,
        choice: Choice,
        daemon: bool,
    ) -> Result<Self> {
        let (found, blocked) = match Record::open(&dir) {
            Ok(found) => (found, None),
            Err(error) if error.kind() == ErrorKind::Record => (None, Some(error)),
            Err(error) => return Err(error),
        };
        let (record, config, state) = match found {
            Some((record, config, state)) => (Some(record), config, state),
            None => {
                let config = choice.source(None).and_then(store::load);
                let config = config.map_err(|bad| match &blocked {
                    Some(record) => error!(Record, "{record}. Both need the file, but: {bad}"),
                    None => bad,
                })?;
                let state = State::new(&config, site.now().nanos());
                (None, config, state)
            }
        };
        let config = Rc::new(config);
        let (me, role) = match daemon {
            true => (DAEMON, Role::Daemon),
            false => (NOBODY, Role::Direct),
        };
        Ok(Self {
            peers: Default::default(),
            plant: Plant::new(config.clone(), state, me),
            cards: Cards::new(site, config, role),
            dir,
            lock,
            choice,
            record,
            blocked,
            objection: None,
            objection_told: false,
            writes: daemon,
            orders: Vec::new(),
            reads: Vec::new(),
            watches: Vec::new(),
            transfers: Vec::new(),
            stream_users: Vec::new(),
            totals: Default::default(),
            changed: Vec::new(),
            failures: Vec::new(),
            schedule: Default::default(),
            last_cause: None,
        })
    }

    /// Catches up with other direct commands. The caller holds the lock.
    pub(crate) fn sync(&mut self) -> Result<()> {
        match &mut self.record {
            _ if self.blocked.is_some() => return Ok(()),
            Some(record) if record.is_current() => {
                if record.has_news() {
                    self.plant.state = record.state(&self.plant.config)?;
                    self.plant.needs_changed = true;
                    self.changed.extend(0..self.plant.config.ports());
                }
            }
            _ => match Record::open(&self.dir)? {
                Some((record, config, state)) => {
                    self.record = Some(record);
                    let same = config.source == self.config().source;
                    if same && config.text == self.config().text {
                        self.plant.state = state;
                        self.plant.needs_changed = true;
                        self.changed.extend(0..config.ports());
                    } else {
                        let plant = Plant::new(Rc::new(config), state, self.plant.me);
                        self.install(plant, &vec![false; self.cards.slots.len()]);
                    }
                }
                None => {
                    if let Some(mut record) = self.record.take() {
                        // The chip may still run, and nobody else knows of this process's outputs now.
                        if let Ok(state) = record.state(&self.plant.config) {
                            self.plant.state = state;
                        }
                        for order in &self.orders {
                            self.plant.release(order.job);
                        }
                        self.end_own_outputs();
                        self.forget();
                    }
                }
            },
        }
        self.resolve_intent();
        self.review_orders();
        Ok(())
    }

    /// Makes the writes that are due, and tells nobody how they went: after `sim reboot` they
    /// cannot read back, and that is no fault.
    fn end_own_outputs(&mut self) {
        while self.writes
            && let Some(batch) = self.plant.next(self.now())
        {
            self.execute(batch);
        }
        self.plant.happened.clear();
    }

    /// Starts again as after a boot.
    pub(super) fn forget(&mut self) {
        (self.record, self.blocked) = (None, None);
        self.plant.state = State::new(&self.plant.config, self.now());
        self.plant.needs_changed = true;
        self.changed.extend(0..self.plant.config.ports());
        self.review_orders();
    }

    /// Finds out what became of writes that a killed process left under way.
    pub(super) fn resolve_intent(&mut self) {
        for drive in self.plant.state.intent.clone() {
            let port = drive.field.port();
            let read = match self.plant.verified(port) {
                0 => None,
                _ => self.cards.read(port).ok(),
            };
            self.plant.resolve(drive, read, self.now());
            self.changed.push(port);
        }
        self.plant.state.intent.clear();
    }

    fn wanted_source(&self) -> Result<Source> {
        let running = self
            .plant
            .state
            .stages
            .iter()
            .any(|stage| *stage != Stage::Fresh);
        self.choice.source(running.then(|| self.config()))
    }

    /// Reads the file again, and returns its configuration if it differs from the one in force.
    pub(super) fn changed_file(&self) -> Result<Option<Rc<Config>>> {
        let source = self.wanted_source()?;
        let text = store::read(&source)?;
        if source == self.config().source && text == self.config().text {
            return Ok(None);
        }
        Ok(Some(Rc::new(Config::parse(source, text)?)))
    }

    /// Says so if a name may be unknown only because another file is in force than the user expects.
    pub(super) fn hint_at_file(&self, error: Error) -> Error {
        let source = &self.config().source;
        let edited = || store::read(source).is_ok_and(|text| text != self.config().text);
        let inherited =
            || self.choice.source(None) == Ok(Source::BuiltIn) && self.config().file().is_some();
        if error.kind() != ErrorKind::Name {
            error
        } else if self.is_daemon() && edited() {
            error!(
                Name,
                "{error} (the file has changed; `dio8255 reload` takes it up)"
            )
        } else if !self.is_daemon() && inherited() {
            error!(
                Name,
                "{error} ({source} is in force; `dio8255 sim reboot` brings the built-in plant back)"
            )
        } else {
            error
        }
    }

    /// What a direct command does first. If the file cannot be taken up, the old one stays in force
    /// for reads and offs; if the options name another plant, only `safe` goes on.
    pub(super) fn consider_file(&mut self) {
        match self.record.is_some().then(|| self.take_up()) {
            Some(Err(error)) if self.wanted_source().as_ref() == Ok(&self.config().source) => {
                self.objection = Some(error);
            }
            Some(Err(error)) => self.blocked = Some(error),
            Some(Ok(())) | None => {}
        }
    }

    /// Refuses a request that must not run by an outdated file.
    pub(super) fn insist_on_file(&self) -> Result<()> {
        self.objection.clone().map_or(Ok(()), Err)
    }

    pub(super) fn take_up(&mut self) -> Result<()> {
        let Some(config) = self.changed_file()? else {
            return Ok(());
        };
        let renewed = vec![false; self.cards.slots.len()];
        let matching = self.cards.matching(&config);
        if self.is_daemon() {
            // A new card that cannot be opened should refuse the file, not half take it up.
            let found = self.cards.site.identify(&config).into_iter().enumerate();
            for (index, address) in found.filter(|(index, _)| !matching.contains(&Some(*index))) {
                let card = &config.cards[index];
                let opened = self.cards.site.open(card, &address?, Role::Daemon);
                opened.map_err(|error| new_card_refusal(&card.name, error))?;
            }
        }
        let plant = self
            .plant
            .migrate(config.clone(), &matching, &renewed, self.now());
        let plant = plant.map_err(|error| refusal(&config, &error))?;
        self.record = Some(Record::create(&self.dir, &config, &plant.state)?);
        self.install(plant, &renewed);
        Ok(())
    }

    /// Puts a plant with another configuration in place, and renumbers what refers to the old one.
    pub(super) fn install(&mut self, plant: Plant, renewed: &[bool]) {
        self.report();
        self.cards.reconfigure(plant.config.clone(), renewed);
        self.plant = plant;
        self.schedule = Default::default();
        self.failures.clear();
        self.changed = (0..self.plant.config.ports()).collect();
        self.rename_reads();
        self.rename_transfers();
        self.rename_watches();
    }

    /// Takes up the file as it is now. If it is bad or refused, the old one stays in force.
    pub(crate) fn reload(&mut self) -> Result<Warnings> {
        self.insist_on_file()?;
        if self.is_daemon() {
            self.take_up()?;
            let fresh = self.plant.state.stages.iter().any(|s| *s != Stage::Ready);
            let set_up = if fresh { self.set_up_all() } else { Ok(()) };
            self.open_interrupts();
            self.settle();
            set_up?;
            log::info!("{} is in force", self.config().source);
        }
        let warnings = self.config().warnings.clone();
        Ok(Warnings { warnings })
    }

    pub(super) fn check(&self) -> Result<Warnings> {
        let changed = self.changed_file()?;
        let warnings = changed.as_deref().unwrap_or(self.config()).warnings.clone();
        Ok(Warnings { warnings })
    }
}

fn refusal(config: &Config, cause: &Error) -> Error {
    error!(
        WouldMove,
        "{} is not taken up, since that could move a pin: {cause}. Undo the change, or run \
         `dio8255 reinit` with the same options, which sets the cards up afresh",
        config.source
    )
}

/// The usual cure for missing rights is to use the daemon, which is no help to the daemon.
fn new_card_refusal(name: &str, cause: Error) -> Error {
    if cause.kind() != ErrorKind::Permission {
        return cause.about(format_args!("card {name}"));
    }
    let text = cause.to_string();
    let (cause, _) = text.rsplit_once("; ").unwrap_or((&text, ""));
    error!(
        Permission,
        "card {name}: {cause}; the service gets the rights to a new PCI card from \
         `sudo systemctl reload dio8255`, and to an ISA card from a restart"
    )
}
