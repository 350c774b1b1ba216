//! Runs a config's rules on the cards.
//!
//! The [`plant`] decides what must be switched, with no I/O. The [`engine`] answers requests by
//! carrying those decisions out on a [`platform`], and keeps the state in the [`store`].

pub(crate) mod engine;
pub(crate) mod log_queue;
pub(crate) mod plant;
pub(crate) mod platform;
pub(crate) mod store;
