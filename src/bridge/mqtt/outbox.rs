//! The topics that the broker should retain, and which of them are still to be sent. This module
//! does no I/O.
//!
//! A topic holds one unsent payload at most, so neither an outage nor a noisy line grows a
//! queue, and the last value always goes out.

use std::collections::HashMap;
use std::time::Instant;

use crate::bridge::rate_limiter::RateLimiter;

#[derive(Default)]
struct Slot {
    payload: String,
    unsent: bool,
    limiter: RateLimiter,
}

/// The latest payload of each retained topic, and the order in which to send them.
#[derive(Default)]
pub(super) struct Outbox {
    slots: HashMap<String, Slot>,
    /// The unsent topics, oldest first.
    queue: Vec<String>,
}

impl Outbox {
    /// Sets a topic's payload; an empty one deletes the topic. Returns whether that replaced
    /// a payload that was never sent.
    pub(super) fn put(&mut self, topic: &str, payload: &str) -> bool {
        if self.get(topic) == Some(payload) {
            return false;
        }
        let slot = self.slots.entry(topic.to_owned()).or_default();
        payload.clone_into(&mut slot.payload);
        let replaced = std::mem::replace(&mut slot.unsent, true);
        if replaced {
            self.queue.retain(|queued| queued != topic);
        }
        self.queue.push(topic.to_owned());
        replaced
    }

    pub(super) fn get(&self, topic: &str) -> Option<&str> {
        self.slots.get(topic).map(|slot| slot.payload.as_str())
    }

    pub(super) fn topics(&self) -> impl Iterator<Item = &String> {
        self.slots.keys()
    }

    /// Whether a topic's payload has gone out.
    pub(super) fn has_sent(&self, topic: &str) -> bool {
        self.slots.get(topic).is_some_and(|slot| !slot.unsent)
    }

    pub(super) fn is_sent(&self) -> bool {
        self.queue.is_empty()
    }

    /// Queues every topic again, with `last` after the others.
    pub(super) fn resend(&mut self, last: &str) {
        self.slots.values_mut().for_each(|slot| slot.unsent = true);
        self.queue = self.slots.keys().cloned().collect();
        self.queue
            .sort_by(|a, b| (a == last, a).cmp(&(b == last, b)));
    }

    /// Passes each unsent topic to `send` if its rate limit allows, until `send` returns false
    /// because it has no room.
    pub(super) fn flush(&mut self, now: Instant, mut send: impl FnMut(&str, &str) -> bool) {
        let mut room = true;
        self.queue.retain(|topic| {
            let Some(slot) = self.slots.get_mut(topic) else {
                return false;
            };
            if room && slot.limiter.allows(now) {
                room = send(topic, &slot.payload);
                slot.unsent = !room;
            }
            let unsent = slot.unsent;
            if !unsent && slot.payload.is_empty() {
                self.slots.remove(topic);
            }
            unsent
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bridge::rate_limiter::SPACING;

    fn flushed(outbox: &mut Outbox, now: Instant, room: usize) -> Vec<String> {
        let mut sent = Vec::new();
        outbox.flush(now, |topic, payload| {
            let fits = sent.len() < room;
            sent.extend(fits.then(|| format!("{topic}={payload}")));
            fits
        });
        sent
    }

    #[test]
    fn only_the_noisy_topic_is_rate_limited_and_its_last_value_is_sent() {
        let (mut outbox, now) = (Outbox::default(), Instant::now());
        let (mut sent, mut replaced) = (0, 0);
        for value in 1..=1000 {
            replaced += usize::from(outbox.put("noisy", &value.to_string()));
            sent += flushed(&mut outbox, now, 9).len();
        }
        assert_eq!((sent, replaced), (200, 799));
        outbox.put("door", "ON");
        assert_eq!(flushed(&mut outbox, now, 9), ["door=ON"]);
        assert_eq!(flushed(&mut outbox, now + SPACING, 9), ["noisy=1000"]);
        assert!(outbox.is_sent());
    }

    #[test]
    fn topics_that_do_not_fit_are_sent_later_in_order() {
        let (mut outbox, now) = (Outbox::default(), Instant::now());
        for topic in ["c", "a", "b"] {
            outbox.put(topic, "1");
        }
        assert_eq!(flushed(&mut outbox, now, 1), ["c=1"]);
        assert_eq!(flushed(&mut outbox, now, 9), ["a=1", "b=1"]);
        outbox.put("a", "1");
        assert!(outbox.is_sent());
    }

    #[test]
    fn a_resend_leaves_out_deleted_topics_and_sends_the_given_topic_last() {
        let (mut outbox, now) = (Outbox::default(), Instant::now());
        for (topic, payload) in [("a", "online"), ("b", "1"), ("c", "1"), ("c", "")] {
            outbox.put(topic, payload);
        }
        assert_eq!(flushed(&mut outbox, now, 9), ["a=online", "b=1", "c="]);
        outbox.resend("a");
        assert_eq!(flushed(&mut outbox, now, 9), ["b=1", "a=online"]);
    }
}
