//! The `doctor` command.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use nix::unistd::User;
use serde::Serialize;

use super::logging::Printable;
use super::{Options, output};
use crate::backend::{Finding, Host, Verdict};
use crate::card::{Model, Spec};
use crate::config::DEFAULT_PATH;
use crate::control::store::{SERVICE_USER, StateFile};
use crate::error::{Error, ErrorKind, Result};
use crate::rpc::client::{Session, Socket};
use crate::rpc::protocol::reply::Info;
use crate::rpc::protocol::request::Nothing;
use crate::rpc::protocol::{Access, method};

const TIMEOUT: Duration = Duration::from_secs(5);

/// Diagnose problems with access to the cards, and suggest fixes
///
/// The command checks the config file, the daemon's socket, faults, kernel lockdown, your
/// permissions, other drivers and owners of the cards, I/O port conflicts, the IOMMU, the interrupt
/// modules and the hardware watchdog. Without a config file, it checks the PCI cards that are
/// present.
///
/// It does not open a card or arm the hardware watchdog. The exit status is 1 if it finds a
/// problem.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dio8255 doctor
  sudo dio8255 doctor --card pc-dio24@0x210
  dio8255 doctor --json")]
pub(super) struct Args {}

/// One row of the output: a finding, and the card that it concerns, if any.
#[derive(Serialize)]
struct Row {
    card: Option<String>,
    #[serde(flatten)]
    finding: Finding,
}

pub(super) fn run(_: Args, options: &Options) -> Result<u8> {
    let host = Host::real();
    let config = options.load_config().map(Arc::new);
    let socket = options.socket();
    let (daemon, served) = match &socket {
        Ok(path) => daemon(path),
        Err(cause) => (vec![Finding::failed("socket", cause)], false),
    };
    let mut general = vec![match &config {
        Ok(config) => Finding::ok("config", config.source.to_string()),
        Err(cause) => Finding::failed("config", cause),
    }];
    let warnings = config.iter().flat_map(|config| &config.warnings);
    general.extend(warnings.map(|warning| Finding::failed("config", warning).only_a_warning()));
    let system_file = config.as_ref().ok().and_then(|config| config.file()) == Some(DEFAULT_PATH);
    general.extend(system_file.then(check_service_can_read_config).flatten());
    general.extend(daemon);
    let advice = config
        .iter()
        .filter_map(|config| super::health_check::advice(options, config));
    general.extend(advice.map(|text| problem_from_text("config", &text).only_a_warning()));
    let stored_faults = check_state_file(options);
    general.retain(|known| stored_faults.iter().all(|new| new.message != known.message));
    general.extend(stored_faults);

    let mut cards = Vec::new();
    if options.mock {
        general.push(Finding::ok(
            "card",
            "the mock needs no card and no privileges",
        ));
    } else {
        general.extend([lockdown(&host), host.hardware_watchdog()]);
        cards = match &config {
            Ok(config) => Vec::from_iter(
                config
                    .cards
                    .iter()
                    .map(|c| (c.name.clone(), c.spec.clone())),
            ),
            Err(_) => present(&host),
        };
    }
    if let Some(backend) = options.backend {
        for (_, spec) in &mut cards {
            *spec = spec.with_backend(backend)?;
        }
    }
    let mut rows = Vec::from_iter(general.into_iter().map(|finding| Row {
        card: None,
        finding,
    }));
    let run_dir = socket.as_deref().ok().and_then(Path::parent);
    rows.extend(examine(&host, &cards, run_dir, served));

    match options.json {
        true => rows.iter().try_for_each(output::json)?,
        false => rows.iter().try_for_each(print)?,
    }
    let is_problem = |row: &Row| row.finding.verdict == Verdict::Problem;
    Ok(rows.iter().any(is_problem).into())
}

/// Reports the faults that are stored in the state file, or that the state file is unusable.
fn check_state_file(options: &Options) -> Vec<Finding> {
    const CHECK: &str = "record";
    let state = match options.dir().map(|dir| StateFile::peek(&dir)) {
        Ok(Ok(Some(state))) => state,
        Ok(Err(cause)) if cause.kind() == ErrorKind::Record => {
            return vec![Finding::failed(CHECK, &cause)];
        }
        // The socket check already reports a run directory that cannot be used.
        _ => return Vec::new(),
    };
    let faults = state.faults.iter().map(|fault| fault.error(&state.config));
    faults.map(|fault| Finding::failed(CHECK, &fault)).collect()
}

/// Makes a finding from a message that has no separate fix.
fn problem_from_text(check: &'static str, text: &str) -> Finding {
    Finding::failed(check, &Error::new(ErrorKind::Refused, text))
}

/// Root can read any file, so the only way to know whether the daemon can read the config file is
/// to try it as the service's user.
fn check_service_can_read_config() -> Option<Finding> {
    let user = User::from_name(SERVICE_USER).ok()??;
    let mut trial = Command::new("test");
    trial.args(["-r", DEFAULT_PATH]);
    // Only root can switch to that user. For anyone else this fails, and nothing is reported.
    let trial = trial.uid(user.uid.as_raw()).gid(user.gid.as_raw());
    (trial.status().ok()?.code() == Some(1)).then(|| {
        let message = format!("the service's user {SERVICE_USER} cannot read {DEFAULT_PATH}");
        let fix = format!("run `sudo chmod a+rX /etc/dio8255 {DEFAULT_PATH}`");
        Finding::problem("config", message, fix)
    })
}

/// Checks the socket, and reports the daemon's faults. Also returns whether a daemon is running.
fn daemon(path: &Path) -> (Vec<Finding>, bool) {
    const CHECK: &str = "socket";
    let shown = path.display();
    let socket = match Socket::try_connect(path, Access::Read) {
        Ok(Some(socket)) => socket,
        Ok(None) if path.symlink_metadata().is_ok() => {
            let message = format!("{shown} is dead: its daemon has gone, maybe with outputs on");
            let fix = "run `sudo systemctl restart dio8255`, or `dio8255 serve` as before; \
                        `dio8255 safe` applies the safe states";
            return (vec![Finding::problem(CHECK, message, fix)], false);
        }
        Ok(None) => {
            let message = "no daemon is running, so commands drive the cards directly";
            return (vec![Finding::ok(CHECK, message)], false);
        }
        Err(cause) => return (vec![Finding::failed(CHECK, &cause)], true),
    };
    let request = method::Info(Nothing {});
    let findings = match Session::new(socket).call_within(request, Some(TIMEOUT)) {
        Ok(Info { faults, .. }) => {
            let answers = Finding::ok(CHECK, format!("the daemon answers at {shown}"));
            let faults = faults.iter().map(|f| Finding::failed("daemon", &f.error()));
            [answers].into_iter().chain(faults).collect()
        }
        Err(cause) => vec![Finding::failed(CHECK, &cause)],
    };
    (findings, true)
}

/// Reports kernel lockdown as a warning. Whether it is a problem depends on the card, so each card
/// is checked separately.
fn lockdown(host: &Host) -> Finding {
    let Some(level) = host.lockdown() else {
        return Finding::ok("lockdown", "the kernel is not locked down");
    };
    let message = format!("kernel lockdown ({level}) leaves only VFIO and Comedi");
    Finding::ok("lockdown", message).only_a_warning()
}

/// Returns the known PCI cards in this machine, each named after its slot.
fn present(host: &Host) -> Vec<(String, Spec)> {
    let functions = host.functions().into_iter();
    let card = |slot, model: &Model| Spec::parse(&format!("{}@{slot}", model.key)).ok();
    functions
        .filter_map(|f| {
            Some((
                f.slot.to_string(),
                card(f.slot, Model::with_id(f.id).next()?)?,
            ))
        })
        .collect()
}

fn examine(
    host: &Host,
    cards: &[(String, Spec)],
    run_dir: Option<&Path>,
    served: bool,
) -> Vec<Row> {
    let specs: Vec<_> = cards.iter().map(|(name, spec)| (&**name, spec)).collect();
    let mut rows = Vec::new();
    for (&(name, spec), address) in specs.iter().zip(host.locate(&specs)) {
        let findings = match address {
            Ok(address) => {
                let card = Finding::ok("card", format!("{} at {address}", spec.model()));
                let claim = run_dir.and_then(|dir| host.check_claim(spec, &address, dir).err());
                let owner = claim.map(|cause| Finding::failed("owner", &cause));
                let rest = host.diagnose(spec, &address, served);
                [card].into_iter().chain(owner).chain(rest).collect()
            }
            Err(cause) => {
                let title = format!("card {name}: ");
                let unnamed = |text: &str| text.strip_prefix(&title).unwrap_or(text).to_owned();
                vec![Finding::failed("card", &cause.reworded(unnamed))]
            }
        };
        rows.extend(findings.into_iter().map(|finding| Row {
            card: Some(name.to_owned()),
            finding,
        }));
    }
    rows
}

fn print(Row { card, finding }: &Row) -> Result<()> {
    let verdict = match finding.verdict {
        Verdict::Ok => "ok",
        Verdict::Warning => "warning",
        Verdict::Problem => "PROBLEM",
    };
    let card = card.as_ref().map(|c| format!("{c}: ")).unwrap_or_default();
    let (check, message) = (finding.check, Printable(&finding.message));
    output::line(format_args!("{verdict:8} {check:10} {card}{message}"))?;
    match &finding.fix {
        Some(fix) => output::line(format_args!("{:8} {:10} {}", "", "fix:", Printable(fix))),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use nix::sys::stat::{Mode, SFlag, mknod};

    use super::*;

    #[test]
    fn a_socket_with_no_daemon_behind_it_is_a_problem_and_no_socket_is_not() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("dio8255.sock");
        let (absent, served) = daemon(&path);
        assert_eq!((absent[0].verdict, served), (Verdict::Ok, false));

        mknod(&path, SFlag::S_IFSOCK, Mode::S_IRWXU, 0).unwrap();
        let (dead, served) = daemon(&path);
        assert_eq!((dead[0].verdict, served), (Verdict::Problem, false));
        assert!(
            dead[0]
                .fix
                .as_ref()
                .unwrap()
                .contains("systemctl restart dio8255")
        );
    }
}
