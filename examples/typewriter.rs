//! A keyboard by interrupt and a printer by status check, in mode 1 (control word 0xB4).
//!
//! It prints a heading, then what is typed, until Ctrl-D is pressed on that keyboard. It needs a
//! card with real chips, and polls if it gets no interrupt. C0, C6 and C7 are outputs too.
//!
//! | | Data | Handshake |
//! |---|---|---|
//! | Keyboard | port A | STB# PC4, IBF PC5, INTR PC3 to the card's interrupt |
//! | Printer | port B | OBF# PC1, ACK# PC2 |

#[path = "simulated/bench.rs"]
pub mod bench;
#[path = "simulated/typewriter.rs"]
mod simulated;

use std::{io::Write, process::ExitCode, time::Duration};

use bench::Result;
use dio8255::{
    Driver,
    chip::{
        Direction::{Input, Output},
        Mode, ModeA, ModeB, Port,
    },
    hal::{Irq, PortIo},
};

const MODE: Mode = Mode {
    a: ModeA::Strobed(Input),
    b: ModeB::Strobed(Output),
    c_upper: Output,
    c_lower: Output,
};
const CTRL_D: u8 = 0x04;

fn transcribe(mut driver: Driver<impl PortIo>, irq: Option<Box<dyn Irq>>) -> Result {
    driver.configure(0, MODE, [0; 3])?;
    let shared = driver.into_shared();
    let mut printer = shared.strobed_output(0, Port::B)?;
    printer.set_timeout(Some(Duration::from_secs(60)));
    let mut keyboard = shared.strobed_input(0, Port::A)?;
    let mut next_key: Box<dyn FnMut() -> _> = match irq {
        Some(irq) => {
            let mut keyboard = keyboard.with_irq(irq);
            Box::new(move || keyboard.read_byte())
        }
        None => Box::new(move || keyboard.read_byte()),
    };

    printer.write_all(b"READY\r\n")?;
    loop {
        match next_key()? {
            CTRL_D => return Ok(printer.flush()?),
            key => printer.write_byte(key)?,
        }
    }
}

fn main() -> ExitCode {
    let on_card = |mut driver: Driver<dio8255::Device>| {
        driver.bus_mut().use_handshake(0, Port::A);
        let irq = driver.bus_mut().irq();
        let irq = irq.inspect_err(|error| eprintln!("polling the keyboard: {error}"));
        transcribe(driver, irq.ok())
    };
    bench::run(on_card, simulated::demo)
}
