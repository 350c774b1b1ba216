//! The product against other people's programs, on loopback. Run it with `tests/peers/run`.

#[path = "../common/mod.rs"]
pub mod common;

mod alarm;
mod json_rpc;
mod mbpoll;
mod mosquitto;
mod mqtt;
mod panel;
mod progress;
mod python;
mod pyvcd;
mod sigrok;

/// The Python that `tests/peers/run` has set up, with the packages of requirements.txt.
fn python() -> String {
    std::env::var("PEERS_PYTHON").expect("PEERS_PYTHON, which tests/peers/run sets")
}

const PLANT: &str = include_str!("../bridges/plant.toml");
mod aedes;
mod c_client;
mod prometheus;
mod pymodbus;
