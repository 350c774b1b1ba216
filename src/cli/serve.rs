//! The `serve`, `reload` and `reinit` commands.

use std::fs::OpenOptions;
use std::io::{self, BufRead, BufReader};
use std::process::{Command, Stdio};

use nix::unistd::{dup2_stderr, dup2_stdout, setsid};

use super::options::TIMEOUT;
use super::{Options, check, output};
use crate::daemon;
use crate::error::{Error, Result, bail};
use crate::rpc::protocol::reply::Done;
use crate::rpc::protocol::request::{self, Nothing};
use crate::rpc::protocol::{Access, method};

/// The environment variable that tells the process started by `--detach` that it is the daemon.
const DETACHED: &str = "DIO8255_DETACHED";

/// Run the daemon
///
/// The daemon takes over the cards without changing them, or initializes them if that has not been
/// done since the boot. It then runs the timers, enforces the rules and answers requests on its
/// socket. SIGHUP reloads the config file. SIGTERM applies the safe states and stops the daemon.
///
/// A second process, the supervisor, applies the safe states within 100 ms if the daemon is killed,
/// and within 5 s if the daemon stops responding.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sudo dio8255 serve
  pid=$(dio8255 --mock serve --detach)")]
pub(super) struct Serve {
    /// Run in the background, and print the pid once the socket answers. The log goes to
    /// dio8255.log in the run directory
    #[arg(long)]
    detach: bool,
}

pub(super) fn serve(args: Serve, options: &Options) -> Result<u8> {
    let (dir, mut choice) = (options.dir()?, options.choice());
    if !args.detach {
        if let Some(status) = daemon::split_if_process_1()? {
            return Ok(status);
        }
        return daemon::serve(&dir, &choice, false, || Ok(())).map(|()| 0);
    } else if std::env::var_os(DETACHED).is_none() {
        return detach(options);
    }
    let failed = |cause: io::Error| Error::io("leave the terminal", cause);
    choice.file = choice
        .file
        .map(std::path::absolute)
        .transpose()
        .map_err(failed)?;
    let leave = || {
        let null = OpenOptions::new().write(true).open("/dev/null")?;
        std::env::set_current_dir("/")?;
        io::Result::Ok(setsid().map(|_| null)?)
    };
    let null = leave().map_err(failed)?;
    // Until the daemon is ready, its errors go to the user's terminal. It then closes the inherited
    // streams, which lets `$(…)` return.
    let ready = move || {
        dup2_stderr(&null).map_err(|cause| failed(cause.into()))?;
        // Ignore a failed write. If the parent has exited, that must not end the daemon without its
        // safe states.
        let _ = nix::unistd::write(io::stdout(), b"ready\n");
        dup2_stdout(&null).map_err(|cause| failed(cause.into()))
    };
    daemon::serve(&dir, &choice, true, ready).map(|()| 0)
}

fn detach(options: &Options) -> Result<u8> {
    let start = || {
        let mut daemon = Command::new(std::env::current_exe()?)
            .args(std::env::args_os().skip(1))
            .env(DETACHED, "1")
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .spawn()?;
        let said = daemon
            .stdout
            .take()
            .and_then(|pipe| BufReader::new(pipe).lines().next());
        io::Result::Ok(match said {
            Some(_) => Ok(daemon.id()),
            None => Err(daemon.wait()?),
        })
    };
    match start().map_err(|cause| Error::io("start the daemon", cause))? {
        Ok(pid) if options.json => output::json(&serde_json::json!({ "pid": pid })).map(|()| 0),
        Ok(pid) => output::line(pid).map(|()| 0),
        // The daemon has already printed its error.
        Err(status) if status.code().is_some() => Ok(status.code().unwrap_or(0) as u8),
        Err(status) => bail!(
            DaemonLost,
            "the daemon ended as it started ({status})";
            "run it without --detach"
        ),
    }
}

/// Apply a changed config file, without changing any pin
///
/// A config change that would change a pin is refused, and needs `reinit`. If the config file is
/// invalid or is refused, the active config stays unchanged.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dio8255 check && dio8255 reload")]
pub(super) struct Reload {}

pub(super) fn reload(_: Reload, options: &Options) -> Result<u8> {
    check::warn(options.call(method::Reload(Nothing {}))?, options).map(|()| 0)
}

/// Initialize cards as after a boot, using the current config file
///
/// Timed outputs end, and lines take their initial values. Each chip's mode is written, which
/// drives every output low for a few bus cycles. Dead times, minimum off times, trips and counts
/// are kept.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dio8255 reinit
  dio8255 reinit rack
  dio8255 --config other.toml reinit --force")]
pub(super) struct Reinit {
    /// The cards to initialize [default: all]
    #[arg(value_name = "CARD")]
    cards: Vec<String>,
    /// Replace an active config that came from a different config file. No daemon may be running
    #[arg(long)]
    force: bool,
}

pub(super) fn reinit(Reinit { cards, force }: Reinit, options: &Options) -> Result<u8> {
    let mut choice = options.choice();
    choice.take_over = force;
    let request = method::Reinit(request::Reinit { cards });
    options
        .connect_as(choice, true, Access::Write, TIMEOUT)?
        .call(request)
        .map(|Done {}| 0)
}
