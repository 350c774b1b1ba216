//! What the examples share: their flags, a clean stop, and a way to wire a circuit to the mock.

use std::{os::fd::AsFd, process::ExitCode, time::Duration};

use clap::{Arg, Command, value_parser};
use dio8255::{Device, Driver, Layout, hal::PortIo, mock::MockCard};
use nix::{
    poll::{PollFd, PollFlags, ppoll},
    sys::{
        signal::{SigSet, Signal},
        signalfd::SignalFd,
    },
};

/// The result of an example.
pub type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// Runs `on_card` if the command line names a card, and `on_mock` if not.
pub fn run(
    on_card: impl FnOnce(Driver<Device>) -> Result,
    on_mock: impl FnOnce() -> Result,
) -> ExitCode {
    let card = Arg::new("card")
        .long("card")
        .value_name("MODEL@ADDRESS")
        .help("Drive chip 0 of this card, such as pc-dio24@0x210, in place of the mock");
    let irq = Arg::new("irq")
        .long("irq")
        .value_name("LINE")
        .value_parser(value_parser!(u8))
        .requires("card")
        .help("The interrupt line that an ISA card's jumper selects");
    let args = Command::new("example").args([card, irq]).get_matches();
    let open = |card: &String| {
        let mut driver = dio8255::open(card)?;
        if let Some(&line) = args.get_one("irq") {
            driver.bus_mut().use_isa_irq(line)?;
        }
        Ok(driver)
    };
    let result = match args.get_one("card") {
        Some(card) => open(card).and_then(on_card),
        None => on_mock(),
    };
    let Err(error) = result else {
        return ExitCode::SUCCESS;
    };
    eprintln!("error: {error}");
    ExitCode::from(
        error
            .downcast_ref()
            .map_or(1, |error: &dio8255::Error| error.kind().exit_code()),
    )
}

/// A loop condition that sleeps for `period`, and is false once Ctrl-C or a similar signal has
/// arrived. The program then leaves its loop normally, and can turn its loads off.
pub fn every(period: Duration) -> Result<impl FnMut() -> Result<bool>> {
    let signals = SigSet::from_iter([
        Signal::SIGINT,
        Signal::SIGTERM,
        Signal::SIGHUP,
        Signal::SIGQUIT,
    ]);
    signals.thread_block()?;
    let signals = SignalFd::new(&signals)?;
    Ok(move || {
        Ok(ppoll(
            &mut [PollFd::new(signals.as_fd(), PollFlags::POLLIN)],
            Some(period.into()),
            None,
        )? == 0)
    })
}

/// A driver for `card` that calls `circuit` after each bus cycle, so that the simulated circuit can
/// read the pins and respond.
pub fn wired(
    card: &MockCard,
    circuit: impl FnMut(&MockCard) -> dio8255::Result<()>,
) -> Driver<impl PortIo> {
    Driver::new(Wired(card.clone(), circuit), Layout::plain(1))
}

struct Wired<F>(MockCard, F);

impl<F: FnMut(&MockCard) -> dio8255::Result<()>> PortIo for Wired<F> {
    fn read(&mut self, offset: u16) -> dio8255::Result<u8> {
        let byte = self.0.read(offset)?;
        self.1(&self.0)?;
        Ok(byte)
    }

    fn write(&mut self, offset: u16, byte: u8) -> dio8255::Result<()> {
        self.0.write(offset, byte)?;
        self.1(&self.0)
    }
}

/// The mode words that `card` has been given.
pub fn mode_words(card: &MockCard) -> Result<Vec<u8>> {
    let cycles = card.take_log()?.into_iter();
    let words = cycles
        .filter(|cycle| cycle.write && cycle.register == 3)
        .map(|cycle| cycle.byte);
    Ok(words.filter(|word| word & 0x80 != 0).collect())
}
