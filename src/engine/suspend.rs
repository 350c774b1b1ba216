//! A suspend of the machine, from the sleep hook until the cards are initialized again.
//!
//! No timer runs while the machine sleeps, so nothing may turn on in that time. The deadline is in
//! the state file, where a daemon that was restarted meanwhile finds it.

use std::time::Duration;

use super::router::Engine;
use crate::error::Result;
use crate::plant::Who;
use crate::protocol::reply::Done;

/// How long to wait for `resume`, which never comes if the sleep hook was killed. The time that the
/// machine spends asleep does not count.
const RESUME_TIMEOUT: Duration = Duration::from_secs(120);

impl Engine {
    /// Takes the safe states, and refuses turn-ons until [`Self::resume`].
    pub(super) fn suspend(&mut self, who: Who) -> Result<Done> {
        log::info!("refusing turn-ons until the machine has slept, for {who}");
        let deadline = self.controller.now() + RESUME_TIMEOUT;
        self.controller.plant.set_resume_deadline(Some(deadline));
        self.safe(Some(who)).map(|_| Done {})
    }

    /// Initializes every card, since it may have lost power in a way that no pin shows. It goes by
    /// the active config, so that a half-edited file cannot make it fail.
    pub(super) fn resume(&mut self, who: Who) -> Result<Done> {
        // A card that fails has a fault of its own from here on, and must not block the others.
        self.controller.plant.set_resume_deadline(None);
        // Until its bridge is ready again, a card cannot even be read. Initialization reports a failure.
        for card in self.config().cards.ids() {
            let _ = self.controller.cards.on_card(card, |ports| ports.prepare());
        }
        self.reinit(self.controller.config().clone(), &[], who)
    }

    /// Resumes if the sleep hook has not asked for that in time. Returns whether it did.
    pub(super) fn resume_if_overdue(&mut self) -> bool {
        let deadline = self.controller.state().resume_deadline;
        let overdue = deadline.is_some_and(|deadline| deadline <= self.controller.now());
        if overdue {
            log::warn!("the sleep hook has not reported a wake-up; initializing the cards");
            let this_process = Who::new(nix::unistd::getuid().as_raw(), std::process::id());
            if let Err(error) = self.resume(this_process) {
                log::error!("{error}");
            }
        }
        overdue
    }
}
