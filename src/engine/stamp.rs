//! The times that events and results carry.

use std::time::{Duration, SystemTime};

use super::controller::Controller;
use crate::protocol::reply::Stamp;
use crate::time::{Moment, time_of_day};

impl Controller {
    /// A moment of the past on both clocks. On the mock, `sim advance` has moved both on.
    pub(super) fn stamp(&self, time: Moment) -> Stamp {
        let ahead = self.cards.site().world().map_or(0, |w| w.offset_ns());
        let ago = self.now() - time;
        Stamp {
            time: time_of_day(SystemTime::now() + Duration::from_nanos(ahead) - ago),
            monotonic_ns: time.nanos(),
        }
    }
}
