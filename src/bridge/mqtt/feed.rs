//! The daemon requests that keep the broker's topics current. Nothing here waits for a reply, so
//! events never pile up behind a request.

use super::mirror::Mirror;
use crate::bridge::link::{Link, RequestId};
use crate::error::Result;
use crate::rpc::protocol::method;
use crate::rpc::protocol::reply::{Counts, Readings};
use crate::rpc::protocol::request::{Count, Names, StatusParams};
use crate::rpc::protocol::wire::Body;

/// The unanswered request of each kind, on one connection.
#[derive(Default)]
pub(super) struct Feed {
    status: Option<RequestId>,
    watch: Option<RequestId>,
    counts: Option<RequestId>,
    /// Whether the subscription covers every line of the active config.
    pub is_watching: bool,
}

impl Feed {
    /// Asks for the status, and subscribes to events if there is no subscription.
    pub(super) fn ask_status(&mut self, link: &mut Link) -> Result<()> {
        if self.status.is_some() {
            return Ok(());
        }
        let id = link.send(method::Status(StatusParams::WITH_READINGS))?;
        link.expect_soon(id);
        self.status = Some(id);
        if !std::mem::replace(&mut self.is_watching, true) {
            self.watch = Some(link.send(method::Watch(Names { names: Vec::new() }))?);
        }
        Ok(())
    }

    /// Asks for the counts, unless such a request is unanswered. The reply to that one will be
    /// newer than any event so far.
    pub(super) fn ask_counts(&mut self, link: &mut Link) -> Result<()> {
        if self.counts.is_none() {
            self.counts = Some(link.send(method::Count(Count {
                set: Default::default(),
                names: Vec::new(),
                reset: false,
            }))?);
        }
        Ok(())
    }

    pub(super) fn has_asked(&self, id: RequestId) -> bool {
        [self.status, self.watch, self.counts].contains(&Some(id))
    }

    /// Updates the mirror with the reply to one of these requests.
    pub(super) fn take_reply(
        &mut self,
        id: RequestId,
        outcome: Result<Body>,
        mirror: &mut Mirror,
    ) -> Result<()> {
        let answers = |asked: &mut Option<_>| asked.take_if(|asked| *asked == id).is_some();
        if answers(&mut self.status) {
            mirror.show(outcome?.parse()?);
        } else if answers(&mut self.watch) {
            // A faulty card can make `watch` fail. The status shows the fault, and the next status
            // request subscribes again.
            let Ok(reply) = outcome else {
                self.is_watching = false;
                return Ok(());
            };
            for (name, value) in reply.parse::<Readings>()?.values.0 {
                mirror.change(&name, &value);
            }
        } else if answers(&mut self.counts)
            && let Ok(reply) = outcome
        {
            mirror.count(&reply.parse::<Counts>()?.counts);
        }
        Ok(())
    }
}
