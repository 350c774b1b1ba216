//! The command-line interface. A command sends requests to a daemon, or to an engine in its own
//! process.

#[cfg(any(feature = "modbus", feature = "mqtt"))]
mod bridge;
mod check;
mod clear;
mod completions;
mod direct;
mod doctor;
mod explain;
mod glitch;
mod health;
mod health_check;
mod help;
mod hold;
mod init;
mod list;
mod logging;
mod man;
mod metrics;
mod mode;
mod models;
mod options;
mod output;
#[cfg(feature = "panel")]
mod panel;
mod prepare;
mod program;
mod pulse;
mod read;
mod safe;
mod selftest;
mod serve;
mod signals;
mod sim;
mod sleep_hook;
mod status;
mod stream;
mod upgrade;
#[cfg(feature = "vcd")]
mod vcd;
mod watch;
mod write;

use clap::{Args, CommandFactory, FromArgMatches, Parser, Subcommand};
use nix::sys::signal::{SigSet, Signal};

use crate::daemon::{self, Helper};
use crate::error::{Error, ErrorKind, Result};
use options::Options;

/// Switch relays and read inputs on 8255 digital I/O cards
///
/// If a daemon is running, commands go through it and do not need root. Otherwise each command
/// drives the card directly. In both cases, outputs stay unchanged after the command exits.
#[derive(Parser)]
#[command(
    name = "dio8255",
    version,
    after_help = "Examples:
  dio8255 --mock toggle relay1           try it, with no card and no root
  dio8255 set pump=on valve=on
  dio8255 pulse bed3 10min
  dio8255 --card pc-dio24@0x210 get B

Exit status:
  0  success, or the condition is true
  1  the condition is false, or the command timed out
  2  invalid usage, name, value or file
  3  refused by a rule, or the command needs the daemon
  4  no access, or the connection to the daemon was lost
  5  hardware fault

Manual:
  dio8255 COMMAND --help                 one command, with examples
  man dio8255-config                     the config file
  /usr/share/doc/dio8255/README.md       the guides and the reference"
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    options: Options,
}

macro_rules! commands {
    ($($(#[$attribute:meta])* $variant:ident($args:ty) => $run:expr,)*) => {
        #[derive(Subcommand)]
        #[command(defer = true)]
        enum Command {
            $($(#[$attribute])* $variant($args),)*
        }

        impl Command {
            /// Returns the exit status.
            #[allow(unused_attributes)]
            fn run(self, options: &Options) -> Result<u8> {
                match self {
                    $($(#[$attribute])* Self::$variant(args) => $run(args, options),)*
                }
            }
        }
    };
}

commands! {
    Get(read::Get) => read::get,
    Set(write::Set) => write::set,
    Toggle(write::Toggle) => write::toggle,
    Test(read::Test) => read::test,
    Pulse(pulse::Pulse) => pulse::pulse,
    Hold(hold::Hold) => hold::hold,
    Wait(read::Wait) => read::wait,
    Watch(watch::Args) => watch::run,
    Count(read::Count) => read::count,
    Watchdog(write::Watchdog) => write::watchdog,
    Clear(clear::Args) => clear::run,
    Safe(safe::Args) => safe::run,
    Status(status::Args) => status::run,
    Health(health::Args) => health::run,
    Metrics(metrics::Args) => metrics::run,
    Mode(mode::Args) => mode::run,
    Bsr(write::Bsr) => write::bsr,
    Send(stream::Send) => stream::send,
    Recv(stream::Recv) => stream::recv,
    Models(models::Args) => models::run,
    List(list::Args) => list::run,
    Init(init::Args) => init::run,
    Doctor(doctor::Args) => doctor::run,
    Selftest(selftest::command::Args) => selftest::command::run,
    Check(check::Args) => check::run,
    Reinit(serve::Reinit) => serve::reinit,
    Serve(serve::Serve) => serve::serve,
    Reload(serve::Reload) => serve::reload,
    Prepare(prepare::Args) => prepare::run,
    SleepHook(sleep_hook::Args) => sleep_hook::run,
    #[cfg(feature = "panel")]
    Panel(panel::command::Args) => panel::command::run,
    #[cfg(any(feature = "modbus", feature = "mqtt"))]
    Bridge(bridge::Args) => bridge::run,
    Sim(sim::Args) => sim::run,
    Completions(completions::Args) => |args, _| completions::run(args, Cli::command()),
    Man(man::Args) => |args, _| man::run(args, Cli::command()),
}

/// Builds the full command-line interface, with the help of every command.
fn interface() -> clap::Command {
    let mut interface = Cli::command();
    interface.build();
    help::with_groups(interface)
}

/// The interface without the commands that the command line does not name. Clap copies the global
/// options into every command, which would otherwise take a tenth of a short command's time.
fn named_commands() -> clap::Command {
    let (all, words) = (Cli::command(), Vec::from_iter(std::env::args_os()));
    let is_named = |command: &&clap::Command| words.iter().any(|word| word == command.get_name());
    let named = all.get_subcommands().filter(is_named).cloned();
    Options::augment_args(clap::Command::new("dio8255")).subcommands(named)
}

/// Parses the command line. It exits after printing help or a usage error. With `--json`, a usage
/// error is printed as JSON, like any other error.
fn parse() -> Cli {
    let matches = named_commands().try_get_matches();
    matches
        .and_then(|matches| Cli::from_arg_matches(&matches))
        .unwrap_or_else(|cause| {
            // Help and hints also mention the other commands, which were left out.
            let cause = interface().try_get_matches().err().unwrap_or(cause);
            if !cause.use_stderr() {
                cause.exit();
            }
            let mut ours = std::env::args_os().take_while(|word| word != "--");
            let json = ours.any(|word| word == "--json");
            let understood = Cli::command().ignore_errors(true).try_get_matches();
            let is_health = match understood.as_ref().ok().and_then(|m| m.subcommand_name()) {
                Some(command) => command == "health",
                None => std::env::args_os().any(|word| word == "health"),
            };
            let text = cause.to_string();
            let text = text.trim_start_matches("error:");
            let on_one_line = |text: &str| Vec::from_iter(text.split_whitespace()).join(" ");
            if json {
                output::error(&Error::new(ErrorKind::Usage, on_one_line(text)), true);
            } else {
                // If standard error is closed, only the exit status can report the error.
                let _ = cause.print();
            }
            // A monitoring system reads standard output, and would treat the usual exit status 2 as a
            // critical state.
            if is_health {
                let reason = on_one_line(text.split("\n\n").next().unwrap_or(text));
                std::process::exit(
                    health::report(health_check::Verdict::Unknown, &[reason], json).into(),
                );
            }
            std::process::exit(cause.exit_code())
        })
}

/// Runs the `dio8255` binary, and returns its exit status. It is not part of the library's API.
#[doc(hidden)]
pub fn run_command() -> u8 {
    if let Some(helper) = Helper::of_this_process() {
        crate::sys::process::notice_children();
        logging::start(logging::Style::Helper, helper.is_mock());
        return daemon::run_helper(&helper).map_or_else(|error| error.kind().exit_code(), |()| 0);
    }
    let Cli {
        command,
        mut options,
    } = parse();
    // Exceeding the file size limit should give an error, and not kill the process during a write.
    let _ = SigSet::from(Signal::SIGXFSZ).thread_block();
    crate::sys::process::notice_children();
    options.mock |= matches!(command, Command::Sim(_));
    let style = match command {
        Command::Serve(_) => logging::Style::Service,
        #[cfg(any(feature = "modbus", feature = "mqtt"))]
        Command::Bridge(_) => logging::Style::Service,
        _ => logging::Style::Command,
    };
    logging::start(style, options.mock);
    command.run(&options).unwrap_or_else(|error| {
        output::error(&error, options.json);
        error.kind().exit_code()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_is_well_formed_and_has_examples() {
        fn walk(command: &clap::Command) {
            let help = command.get_after_help().map(ToString::to_string);
            let shown = help.is_some_and(|help| help.contains("dio8255 "));
            let exempt = command.is_hide_set() || command.has_subcommands();
            assert!(shown || exempt, "{} has no example", command.get_name());
            let ours = command.get_subcommands().filter(|c| c.get_name() != "help");
            ours.for_each(walk);
        }
        Cli::command().debug_assert();
        walk(&interface());
    }
}
