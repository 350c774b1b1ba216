//! Carries out the actions that the plant asks for, and reports the results to the log and the
//! clients.

use std::fmt::Write;

use super::clock::{READ_BACK_WHILE_ON, READ_BACK_WHILE_WATCHED};
use super::controller::Failure;
use super::faults;
use super::peers::ReplyTo;
use super::router::Engine;
use crate::config::CardId;
use crate::control::plant::{Action, Cause, Event, NamedTrip, Resuming, Role, Switch, TripSource};
use crate::error::{Error, ErrorKind};
use crate::rpc::protocol::request::WatchdogAction;
use crate::rpc::protocol::{Notice, Request};
use crate::time::Timestamp;

impl Engine {
    /// Makes every write that is due, tells the clients, and stores the state.
    pub(super) fn flush_writes(&mut self) -> Vec<Failure> {
        let failures = self.make_due_writes();
        self.controller.store();
        failures
    }

    /// Carries out the plant's actions until none is due, and queues the replies. The caller stores
    /// the final state. Returns the writes that failed.
    pub(super) fn make_due_writes(&mut self) -> Vec<Failure> {
        let (mut failures, mut scanned) = (Vec::new(), None);
        if self.controller.plant.role() != Role::Reader && self.controller.state().jobs.len() > 0 {
            let now = self.controller.now();
            self.controller.plant.queue_repeated_pulses(now);
        }
        let now = loop {
            self.sample_what_is_needed();
            let now = self.controller.now();
            // Many jobs can be ready at once, and a limit switch must not wait for them all.
            let since = *scanned.get_or_insert(now);
            let poll = self.controller.shortest_poll();
            if now > since && poll.is_some_and(|poll| now - since >= poll) {
                self.scan_cards(|_, _| true);
                scanned = Some(now);
            }
            let Some(action) = self.controller.plant.next_action(now) else {
                break now;
            };
            failures.extend(self.act(action));
            self.report();
        };
        self.report();
        self.update_schedule(now);
        failures
    }

    /// From this call on, a delayed turn-on runs only in [`Self::resume_turn_ons`].
    pub(crate) fn hold_delayed_turn_ons(&mut self) {
        self.controller.plant.set_resuming(Resuming::HELD);
    }

    pub(crate) fn has_held_turn_on(&self) -> bool {
        self.controller.plant.has_held_turn_on()
    }

    /// Runs the delayed turn-ons. Call this only after handling every turn-off and disconnect that
    /// arrived before [`Self::has_held_turn_on`] became true, so that those still cancel a turn-on.
    pub(crate) fn resume_turn_ons(&mut self) {
        self.controller.plant.set_resuming(Resuming::AtOnce);
        self.flush_writes();
        self.hold_delayed_turn_ons();
    }

    /// Does the I/O of one action, and gives the plant the result.
    pub(super) fn act(&mut self, action: Action) -> Vec<Failure> {
        let controller = &mut self.controller;
        let (job, outcome) = match action {
            Action::Write(batch) => {
                let bsr = batch.job.and_then(|job| self.pending_replies.bsr_pin(job));
                return controller.write(batch, bsr);
            }
            Action::FinishReinit { port } => {
                let card = controller.config().card_of(port);
                let initialized = controller
                    .plan_initialization(card)
                    .and_then(|()| controller.initialize(card));
                return Vec::from_iter(initialized.err().map(|error| Failure { port, error }));
            }
            Action::Read { job, ports } => (job, controller.sense_or_fail(&ports)),
            Action::Initialize { job } => (job, controller.initialize_all()),
        };
        outcome.unwrap_or_else(|error| controller.plant.refuse(job, error));
        Vec::new()
    }

    fn update_needs(&mut self) {
        let demands = [self.reads.demand(), self.watches.demand()];
        if self.controller.plant.needs_sampling() || !demands.iter().all(|d| d.is_empty()) {
            let mut asked = self.config().for_each_port(0);
            demands.iter().for_each(|demand| demand.mark(&mut asked));
            self.controller.plant.sample_only(asked);
        }
    }

    fn sample_what_is_needed(&mut self) {
        self.update_needs();
        let inputs = self.controller.plant.inputs();
        let new = inputs.needed_ports().iter().copied();
        let new: Vec<_> = new.filter(|&port| inputs.awaits_sample(port)).collect();
        if !new.is_empty() {
            self.controller.sense(&new);
        }
    }

    /// Works out from the state which ports to scan, which to read back and which interrupts to
    /// unmask, so that none of that continues for a client or a job that has gone.
    fn update_schedule(&mut self, now: Timestamp) {
        self.update_needs();
        let writes = self.controller.plant.role() != Role::Reader;
        if writes && self.kind.is_some() && self.controller.plant.keeps_totals() {
            self.controller.saver.plan(&mut self.controller.plant, now);
        }
        let (plant, config) = (&self.controller.plant, self.controller.plant.config());
        self.schedule.plant_deadline = plant.next_deadline(now);
        let needed = plant.inputs().needed_ports();
        let period = if !needed.is_empty() || self.is_watched() {
            Some(READ_BACK_WHILE_WATCHED)
        } else {
            (plant.is_service() && plant.has_anything_on()).then_some(READ_BACK_WHILE_ON)
        };
        let reads_back = |_: &_| {
            config
                .ports()
                .any(|p| plant.state().chips.pins_to_verify(p) != 0)
        };
        self.schedule.set_read_back(period.filter(reads_back), now);
        self.controller.cards.unmask_wanted_interrupts(|card| {
            needed.iter().any(|&port| config.card_of(port) == card)
                || self.streams.uses(config, card)
        });
        // This comes last, since a card that has just lost its interrupt is polled faster.
        self.schedule.scan_period = self.controller.shortest_poll();
    }

    /// Whether a client watches, or waits for a value.
    pub(super) fn is_watched(&self) -> bool {
        !self.watches.is_empty() || !self.reads.is_empty()
    }

    /// Logs what has happened, and notifies the clients that it concerns.
    pub(super) fn report(&mut self) {
        let config = self.controller.config().clone();
        let mut faults = self.controller.cards.take_fault_changes();
        for event in self.controller.plant.take_events() {
            let (pending_replies, peers) = (&mut self.pending_replies, &mut self.peers);
            match event {
                Event::Switched(switch) => self.report_switch(&switch),
                Event::TrippedWhileOff { line, cause } => {
                    let name = &config.lines[line].name;
                    log::log!(
                        self.level_of(&cause),
                        "{name} is off, but does not seem so ({cause}); look for a welded contact"
                    );
                }
                Event::LockedOut { line } => log::warn!(
                    "{name} is locked out, since its turn-on was repeated until max_on ended it; \
                     find out why, then run `dio8255 clear {name}`",
                    name = config.lines[line].name
                ),
                Event::Trip { source, active } => self.announce_trip(source, active),
                Event::Started { job, at } => {
                    pending_replies.note_time(job, || self.controller.stamp(at));
                    if pending_replies.is_to_detach(job) {
                        self.controller.plant.detach(job);
                    }
                    pending_replies.started(job, peers);
                }
                Event::PulseLog { text, failed: true } => log::warn!("{text}"),
                Event::PulseLog { text, .. } => log::info!("{text}"),
                Event::Dropped { job, output, cause } => {
                    let name = config.output_target(output).label;
                    pending_replies.dropped(job, &name, &cause.to_string(), peers);
                }
                Event::Finished { job, outcome } => {
                    let plant = &self.controller.plant;
                    let outcome =
                        outcome.map_err(|e| pending_replies.name_turn_offs(job, e, plant));
                    if let Err(error) = &outcome
                        && let Some((peer, request)) = pending_replies.unanswered(job)
                        // The turn-off that cut a running pulse short is in the log already.
                        && !(error.kind() == ErrorKind::CutShort && pending_replies.has_started(job))
                    {
                        self.log_refusal(request, peer, error);
                    }
                    self.leases.remove(job);
                    self.pending_replies.finished(job, outcome, &mut self.peers);
                }
                Event::Fault { fault, active } => {
                    let card = config.card_of(fault.wrong.port);
                    faults.push((card, active.then(|| fault.error(&config))));
                }
            }
        }
        let mut changed = self.controller.plant.take_changed_ports();
        for (card, fault) in faults {
            changed.extend(config.cards[card].ports());
            self.announce_fault(card, fault);
        }
        // Existing watchers hear of a change that a new read found before that read is answered.
        let (controller, peers) = (&self.controller, &mut self.peers);
        self.watches.publish(&changed, controller, peers);
        for subscription in self.reads.answer(&changed, controller, peers) {
            self.watches.subscribe(subscription, controller, peers);
        }
    }

    fn level_of(&self, cause: &Cause) -> log::Level {
        let alarming = matches!(cause, Cause::Rule { tripped: true, .. } | Cause::Orphan);
        match alarming && self.is_service() {
            true => log::Level::Warn,
            false if matches!(cause, Cause::Flash(_)) => log::Level::Trace,
            false => log::Level::Info,
        }
    }

    /// Logs that an output has switched, and keeps that as its line's last change.
    fn report_switch(&mut self, switch: &Switch) {
        let (level, mut cause) = (self.level_of(&switch.cause), String::with_capacity(128));
        // Writing to a `String` cannot fail.
        let _ = write!(cause, "{}", switch.cause);
        if log::log_enabled!(level) {
            let target = self.config().output_target(switch.output);
            log::log!(
                level,
                "{}={} ({cause})",
                target.label,
                target.show(switch.value)
            );
        }
        self.controller.note_change(switch, cause);
    }

    /// Logs a request that has a reason, if no other line of the log would show that reason.
    pub(super) fn log_reason(&self, reply_to: &ReplyTo, request: &Request) {
        use Request as R;
        let is_unlogged = match request {
            R::Release(_) | R::Send(_) | R::Recv(_) | R::SimDrive(_) | R::SimAdvance(_) => true,
            R::Watchdog(watchdog) => watchdog.action == WatchdogAction::Feed,
            _ => false,
        };
        if is_unlogged && reply_to.reason.is_some() {
            log::info!("{}, for {}", request.summary(), self.peers.who(reply_to));
        }
    }

    /// Saves a trip that began or was cleared, and notifies the listeners. An output's trip is
    /// logged with its turn-off, so only a latched input is logged here.
    fn announce_trip(&mut self, source: TripSource, active: bool) {
        let controller = &mut self.controller;
        // This may be the boot's first write, and nothing is saved without a state file.
        if controller.plant.role() != Role::Reader {
            let begun = controller.state_store.begin(controller.plant.state());
            begun.unwrap_or_else(|error| log::error!("{error}"));
        }
        if controller.state_store.has_state_file() {
            controller.saver.save_now(controller.now());
        }
        let NamedTrip { name, kind } = source.named(self.config());
        if active && kind == "latch" && self.is_service() {
            log::warn!("{name} is latched until `dio8255 clear {name}`");
        }
        let notice = Notice::Trip { name, kind, active };
        self.watches.tell_listeners(&notice, &mut self.peers);
    }

    /// Reports a card's new fault to the log and the watchers. `None` means that a fault has ended.
    fn announce_fault(&mut self, card: CardId, fault: Option<Error>) {
        let active = fault.is_some();
        if !active && !faults::of_card(&self.controller, card).is_empty() {
            return;
        }
        let card = self.config().cards[card].name.clone();
        let (level, message) = match fault {
            Some(fault) => (log::Level::Error, fault.to_string()),
            None => (log::Level::Info, format!("card {card}: a fault has ended")),
        };
        if self.is_service() {
            log::log!(level, "{message}");
        }
        let notice = Notice::Fault {
            card,
            active,
            message,
        };
        self.watches.broadcast(&notice, &mut self.peers);
    }
}
