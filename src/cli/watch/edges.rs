//! Picks the events that `watch --edges` asks for.

use std::collections::HashMap;

use crate::rpc::protocol::{Event, Value, Values};

#[derive(Clone, Copy, clap::ValueEnum)]
pub(super) enum Edges {
    /// From off to on, or from 0 to another number
    Rising,
    /// From on to off, or from another number to 0
    Falling,
    /// Every change
    Both,
}

impl Edges {
    /// Whether an edge of this kind can end at this value.
    pub(super) fn can_end_at(self, value: &Value) -> bool {
        match self {
            Self::Rising => is_on(value),
            Self::Falling => !is_on(value),
            Self::Both => true,
        }
    }
}

fn is_on(value: &Value) -> bool {
    value.number() != Some(0)
}

/// Selects the events that are edges of the wanted kind. It remembers each value, since not every
/// event is an edge: a number may go from 3 to 5, and the current values are sent again after
/// events were lost.
pub(super) struct EdgeFilter {
    edges: Edges,
    was_on: HashMap<String, bool>,
}

impl EdgeFilter {
    pub(super) fn new(edges: Edges, first: &Values) -> Self {
        let was_on = first
            .0
            .iter()
            .map(|(name, value)| (name.clone(), is_on(value)));
        let was_on = was_on.collect();
        Self { edges, was_on }
    }

    pub(super) fn passes(&mut self, event: &Event) -> bool {
        if let Edges::Both = self.edges {
            return true;
        }
        let on = is_on(&event.value);
        let was_on = self.was_on.insert(event.name.clone(), on);
        was_on != Some(on) && self.edges.can_end_at(&event.value)
    }
}
