//! Switches an active-low relay on A0 for half a second. A1 to A7 become outputs too, and stay
//! high.
//!
//! It runs on the mock. For a card, add `--card pc-dio24@0x210`.

use std::{process::ExitCode, thread::sleep, time::Duration};

use dio8255::{
    Driver, Result,
    chip::{Direction, Level, Mode, Pin},
    hal::PortIo,
    mock::MockCard,
};

fn click(mut driver: Driver<impl PortIo>) -> Result<()> {
    // Port A is the relays. They start high, which is off.
    let mode = Mode::basic(Direction::Output, Direction::Input, Direction::Input);
    driver.configure(0, mode, [0xff, 0, 0])?;

    driver.write_pin(0, Pin::A0, Level::Low)?;
    println!("relay on: A0 reads {:?}", driver.read_pin(0, Pin::A0)?);
    sleep(Duration::from_millis(500));
    driver.write_pin(0, Pin::A0, Level::High)?;
    println!("relay off: A0 reads {:?}", driver.read_pin(0, Pin::A0)?);
    Ok(())
}

fn main() -> ExitCode {
    let result = match &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        [] => MockCard::new(1).and_then(|card| click(card.driver())),
        [flag, card] if flag == "--card" => dio8255::open(card).and_then(click),
        _ => {
            eprintln!("usage: relay [--card MODEL@ADDRESS]");
            return ExitCode::from(2);
        }
    };
    let Err(error) = result else {
        return ExitCode::SUCCESS;
    };
    eprintln!("error: {error}");
    ExitCode::from(error.kind().exit_code())
}

#[test]
fn the_relay_clicks_once_and_ends_off() -> Result<()> {
    let card = MockCard::new(1)?;
    click(card.driver())?;
    let writes = card.take_log()?.into_iter().filter(|cycle| cycle.write);
    let writes: Vec<_> = writes.map(|cycle| (cycle.register, cycle.byte)).collect();
    assert_eq!(writes, [(3, 0x8b), (0, 0xff), (0, 0xfe), (0, 0xff)]);
    assert_eq!(card.pins(0)?, [0xff; 3]);
    Ok(())
}
