//! Runs release 0.1.0 beside today's binary, to show that all of it keeps working.
//!
//! The files in `scripts/` are run by both, each section on a fresh mock of `plant.toml`.
//!
//! | Line | Meaning |
//! |---|---|
//! | `== NAME` | Starts a section |
//! | `@ METHOD PARAMS` | A request on the section's connection to the daemon |
//! | `> LINE` | A line on that connection, as it is |
//! | `< METHOD` | The next such notice on that connection |
//! | Anything else | A shell command, which may use `scripts/prelude.sh` |
//! | `+ STEP` | A step whose output may gain lines and words. Any JSON object may gain members |

#[path = "../common/mod.rs"]
pub mod common;

mod adoption;
mod compare;
mod released;
mod script;

use released::Release::{Old, Today};
use script::{Pairing, Script};

/// The steps in which 0.1.0 gave a wrong result, each as its section and its text. The table in
/// docs/upgrading.md says what is right, and the other tests check that.
const CORRECTED: &[(&str, &str)] = &[
    // The 104-DIO cards are buffered.
    ("the interface", "both models"),
];

/// Texts of 0.1.0 that were wrong, each with today's. They are replaced before any comparison.
const REWORDED: &[(&str, &str)] = &[
    ("; in place of a batch, send one request a line", ""),
    (
        ": look for a short or an overload, or run `dio8255 reinit` if the chip was reset; \
     if this card's outputs never read back, set verify = false",
        "; look for a short or an overload, or run `dio8255 reinit` if the chip was reset",
    ),
];

const PLANT: Script = Script(include_str!("scripts/plant.steps"));
const DAEMON: Script = Script(include_str!("scripts/daemon.steps"));
const DIRECT: Script = Script(include_str!("scripts/direct.steps"));

const WITH_A_DAEMON: &[Pairing] = &[
    Pairing::served(Today, Today),
    Pairing::served(Old, Today),
    Pairing::served(Today, Old),
];

#[test]
fn direct_commands_give_what_they_gave() {
    PLANT.compare(Pairing::direct(Old), &[Pairing::direct(Today)]);
}

#[test]
fn files_and_the_interface_are_as_they_were() {
    DIRECT.compare(Pairing::direct(Old), &[Pairing::direct(Today)]);
}

#[test]
fn commands_of_either_release_work_through_either_daemon() {
    PLANT.compare(Pairing::served(Old, Old), WITH_A_DAEMON);
}

#[test]
fn the_daemon_answers_as_it_did() {
    DAEMON.compare(Pairing::served(Old, Old), WITH_A_DAEMON);
}

#[test]
fn each_correction_names_a_step() {
    for (section, step) in CORRECTED {
        let found = [PLANT, DAEMON, DIRECT].iter().any(|s| s.has(section, step));
        assert!(found, "no step {step:?} is in the section {section:?}");
    }
}
