//! Messages that came while a call waited for its own reply.

use std::collections::{BTreeMap, VecDeque};

use crate::rpc::protocol::{Event, Incoming, Notice};

/// How many messages are kept in full. Beyond that, only the latest notification on each subject is
/// kept.
const CAPACITY: usize = 1024;

/// A queue that stays bounded even if nobody reads its notifications, and that reports what it
/// dropped. It never drops a reply, since each answers a request that the owner sent.
#[derive(Debug, Default)]
pub(super) struct Backlog {
    queue: VecDeque<Incoming>,
    /// The notifications that arrived after the queue filled up. All are newer than those in the
    /// queue.
    overflow: Option<Overflow>,
}

#[derive(Debug, Default)]
struct Overflow {
    /// How many events were dropped, or `None` if no notification of any kind has been dropped.
    lost: Option<u64>,
    /// The latest event of each name.
    events: BTreeMap<String, Event>,
    others: BTreeMap<Subject, Notice>,
}

/// What a notification is about. A newer notification replaces an older one on the same subject.
#[derive(Debug, Eq, Ord, PartialEq, PartialOrd)]
enum Subject {
    Configuration,
    Card(String),
    HeldLine(String),
    /// By its kind and name.
    Trip(String, String),
}

impl Backlog {
    pub(super) fn push(&mut self, message: Incoming) {
        let is_full = self.overflow.is_some() || self.queue.len() >= CAPACITY;
        match message {
            Incoming::Notice(notice) if is_full => {
                self.overflow.get_or_insert_default().add(notice);
            }
            message => self.queue.push_back(message),
        }
    }

    pub(super) fn pop(&mut self) -> Option<Incoming> {
        if let Some(overflow) = self.overflow.take_if(|_| self.queue.is_empty()) {
            self.queue.extend(overflow.notices().map(Incoming::Notice));
        }
        self.queue.pop_front()
    }
}

impl Overflow {
    fn add(&mut self, notice: Notice) {
        match notice {
            Notice::Lost { count } => self.lose(count),
            Notice::Event(event) => {
                if self.events.insert(event.name.clone(), event).is_some() {
                    self.lose(1);
                }
            }
            Notice::Reloaded {} => self.keep(Subject::Configuration, notice),
            Notice::Fault { ref card, .. } => self.keep(Subject::Card(card.clone()), notice),
            Notice::Trip {
                ref name, ref kind, ..
            } => self.keep(Subject::Trip(kind.clone(), name.clone()), notice),
            Notice::Ended { names, message } => {
                for name in names {
                    let (names, message) = (vec![name.clone()], message.clone());
                    self.keep(Subject::HeldLine(name), Notice::Ended { names, message });
                }
            }
        }
    }

    fn keep(&mut self, subject: Subject, notice: Notice) {
        if self.others.insert(subject, notice).is_some() {
            self.lose(0);
        }
    }

    fn lose(&mut self, events: u64) {
        self.lost = Some(self.lost.unwrap_or(0).saturating_add(events));
    }

    /// Reports the loss as the daemon does: first the count, and then the current values.
    fn notices(self) -> impl Iterator<Item = Notice> {
        let mut events = Vec::from_iter(self.events.into_values());
        events.sort_by_key(|event| event.seq);
        let lost = self.lost.map(|count| Notice::Lost { count });
        let others = lost.into_iter().chain(self.others.into_values());
        others.chain(events.into_iter().map(Notice::Event))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::error;
    use crate::rpc::protocol::Value;

    fn event(seq: u64, name: &str) -> Notice {
        Notice::Event(Event {
            seq,
            name: name.into(),
            value: Value::Number(seq),
            time: String::new(),
            monotonic_ns: seq,
        })
    }

    fn full() -> Backlog {
        let mut backlog = Backlog::default();
        (1..=1024).for_each(|seq| backlog.push(Incoming::Notice(event(seq, "a"))));
        backlog
    }

    fn drain(backlog: &mut Backlog) -> Vec<Notice> {
        let notice = |message| match message {
            Incoming::Notice(notice) => notice,
            reply => panic!("{reply:?}"),
        };
        std::iter::from_fn(|| backlog.pop()).map(notice).collect()
    }

    #[test]
    fn what_is_dropped_is_counted_and_the_latest_values_follow() {
        let mut backlog = full();
        for seq in 1025..=5000 {
            let name = ["b", "a"][seq as usize % 2];
            backlog.push(Incoming::Notice(event(seq, name)));
        }
        backlog.push(Incoming::Notice(Notice::Lost { count: 7 }));
        let notices = drain(&mut backlog);
        assert_eq!(notices[1023], event(1024, "a"));
        let lost = Notice::Lost { count: 3974 + 7 };
        assert_eq!(notices[1024..], [lost, event(4999, "a"), event(5000, "b")]);
    }

    #[test]
    fn a_flood_of_events_hides_no_early_end_and_no_reply() {
        let ended = Notice::Ended {
            names: vec!["pump".into()],
            message: "why".into(),
        };
        let mut backlog = full();
        (0..5000).for_each(|_| backlog.push(Incoming::Notice(ended.clone())));
        let outcome = Err(error!(Busy, "no"));
        backlog.push(Incoming::Reply { id: 1, outcome });
        let reply = (0..1025).filter_map(|_| backlog.pop()).last();
        assert!(matches!(reply, Some(Incoming::Reply { id: 1, .. })));
        assert_eq!(drain(&mut backlog), [Notice::Lost { count: 0 }, ended]);
    }

    #[test]
    fn notifications_stay_in_order_after_one_is_taken_from_a_full_queue() {
        let mut backlog = full();
        backlog.push(Incoming::Notice(event(1025, "b")));
        backlog.pop();
        backlog.push(Incoming::Notice(event(1026, "c")));
        assert_eq!(
            drain(&mut backlog)[1023..],
            [event(1025, "b"), event(1026, "c")]
        );
    }
}
