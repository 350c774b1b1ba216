//! The release binary on the mock, beside the machine's floor. Run it with `benches/run`.
//!
//! docs/performance.md gives the method of each row.

mod client;
mod flash;
mod input;
mod limits;
mod machine;
mod memory;
mod modbus;
mod plant;
mod poll;
mod process;
mod pulse;
mod reference;
mod scale;
mod socket;
mod stats;
mod switch;
mod table;

use std::env;
use std::process::ExitCode;

use machine::Machine;
use table::Row;

type Group = fn(&Machine) -> Vec<Row>;

const GROUPS: [(&str, Group); 11] = [
    ("round-trip", socket::round_trip),
    ("process", process::rows),
    ("pulse", pulse::rows),
    ("flash", flash::rows),
    ("limits", limits::rows),
    ("input", input::rows),
    ("switch", switch::rows),
    ("poll", poll::rows),
    ("memory", memory::rows),
    ("scale", scale::rows),
    ("modbus", modbus::rows),
];

fn main() -> ExitCode {
    // Cargo adds `--bench`.
    let word = env::args().skip(1).find(|word| word != "--bench");
    let filter = word.as_deref().unwrap_or("");
    if reference::play(filter) {
        return ExitCode::SUCCESS;
    }
    let groups = Vec::from_iter(GROUPS.iter().filter(|(name, _)| name.contains(filter)));
    if groups.is_empty() {
        let names = GROUPS.map(|(name, _)| name).join(", ");
        eprintln!("no benchmark matches {filter:?}; there are host, guest, {names}");
        return ExitCode::from(2);
    }

    let machine = Machine::new();
    println!("On the mock: {}\n\n{}", machine.describe(), table::HEADER);
    for (name, group) in groups {
        machine.unpin();
        for row in group(&machine) {
            println!("| `{name}` {row}");
        }
    }
    ExitCode::SUCCESS
}
