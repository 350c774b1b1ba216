//! The binary as a user sees it, on the mock, checked at the pins.

#[path = "../common/mod.rs"]
pub mod common;

mod answers;
mod batches;
mod cards;
mod config;
mod crowds;
mod daemon;
mod dead_rules;
mod endings;
mod examples;
mod faults;
mod feedback;
mod guards;
mod hello;
mod hints;
mod inputs;
mod interlocks;
mod kills;
mod limits;
mod log;
mod lost_files;
mod manual;
mod min_off;
mod modes;
mod monitoring;
mod never_left_on;
mod only_while_any;
mod options;
mod plants;
mod pump_house;
mod read_only;
mod refused;
mod reload;
mod run_dir;
mod selftest;
mod signals;
mod sim;
mod socket;
mod spellings;
mod state;
mod streams;
mod switching;
mod timers;
mod totals;
mod wide;
