//! Runs release 0.2.0 beside today's binary, to show that all of it keeps working.
//!
//! Exit statuses, results, error kinds, pin changes and bus writes are compared. The wording of
//! messages is free to change, so of those only the presence is.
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
mod last_release;
mod released;
mod script;

use script::{Mode, Script};

/// The steps whose result has changed on purpose, each as its section and its text. CHANGELOG.md
/// says what is right now, and the other tests check that.
const CORRECTED: &[(&str, &str)] = &[];

const PLANT: Script = Script(include_str!("scripts/plant.steps"));
const DAEMON: Script = Script(include_str!("scripts/daemon.steps"));
const DIRECT: Script = Script(include_str!("scripts/direct.steps"));

#[test]
fn direct_commands_give_what_they_gave() {
    PLANT.compare(Mode::Direct);
}

#[test]
fn files_and_the_interface_are_as_they_were() {
    DIRECT.compare(Mode::Direct);
}

#[test]
fn commands_give_what_they_gave_through_the_daemon() {
    PLANT.compare(Mode::Served);
}

#[test]
fn the_daemon_answers_as_it_did() {
    DAEMON.compare(Mode::Served);
}

#[test]
fn each_correction_names_a_step() {
    for (section, step) in CORRECTED {
        let found = [PLANT, DAEMON, DIRECT].iter().any(|s| s.has(section, step));
        assert!(found, "no step {step:?} is in the section {section:?}");
    }
}
