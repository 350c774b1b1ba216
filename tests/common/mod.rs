//! Runs the real binary on a mock of its own. A test crate takes it with
//! `#[path = "../common/mod.rs"] pub mod common;`.

mod client;
mod job;
mod process;
mod rig;

use std::thread::sleep;
use std::time::{Duration, Instant};

pub use client::Client;
pub use job::{Job, Outcome};
pub use process::Process;
pub use rig::{BINARY, Change, Rig, both};

/// How long a test waits for anything. Only a failing test waits this long.
pub const DEADLINE: Duration = Duration::from_secs(60);

/// Asks `probe` until it gives a value, and panics at the deadline.
#[track_caller]
pub fn eventually<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = probe() {
            return value;
        }
        let waited = start.elapsed();
        assert!(waited < DEADLINE, "timed out waiting for {what}");
        sleep((waited / 4).clamp(Duration::from_micros(500), Duration::from_millis(50)));
    }
}

/// Waits until `condition` holds, and panics at the deadline.
#[track_caller]
pub fn until(what: &str, mut condition: impl FnMut() -> bool) {
    eventually(what, || condition().then_some(()));
}

/// Asserts that `text` holds each of `words`, in any letter case.
#[track_caller]
pub fn assert_mentions(text: &str, words: &[&str]) {
    let lower = text.to_lowercase();
    for word in words {
        let found = lower.contains(&word.to_lowercase());
        assert!(found, "{word:?} is missing from:\n{text}");
    }
}
