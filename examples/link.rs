//! Two computers linked over port A, in mode 2. It needs a card with real chips.
//!
//! This one sends a line and prints the line that comes back. The other works the handshakes: when
//! OBF# (PC7) is low it reads port A while holding ACK# (PC6) low, and when IBF (PC5) is low it may
//! put a byte on port A and pulse STB# (PC4).

#[path = "simulated/bench.rs"]
pub mod bench;
#[path = "simulated/link.rs"]
mod simulated;

use std::{io::Write, process::ExitCode, time::Duration};

use bench::Result;
use dio8255::{
    Driver,
    chip::{Mode, ModeA},
    hal::PortIo,
};

const MODE: Mode = Mode {
    a: ModeA::Bidirectional,
    ..Mode::RESET
};
const QUESTION: &str = "hello over there";

fn ask(mut driver: Driver<impl PortIo>, question: &str) -> Result<String> {
    driver.configure(0, MODE, [0; 3])?;
    let mut bus = driver.into_shared().bidirectional(0)?;
    bus.set_timeout(Some(Duration::from_secs(30)));

    writeln!(bus, "{question}")?;
    let mut answer = String::new();
    loop {
        match bus.read_byte()? {
            b'\n' => return Ok(answer),
            byte => answer.push(byte.into()),
        }
    }
}

fn main() -> ExitCode {
    let on_card = |driver| {
        println!("answer: {:?}", ask(driver, QUESTION)?);
        Ok(())
    };
    bench::run(on_card, simulated::demo)
}
