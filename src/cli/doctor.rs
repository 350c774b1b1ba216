//! `doctor`.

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

/// Find what stands between you and the cards, and say what cures it
///
/// It checks the file, the daemon's socket, faults, kernel lockdown, your rights, other drivers
/// and owners, port conflicts, the IOMMU, the interrupt modules and the hardware watchdog. With no
/// file it checks the PCI cards present. It opens no card and arms no watchdog. It exits 1 if it
/// finds a problem.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dio8255 doctor
  sudo dio8255 doctor --card pc-dio24@0x210
  dio8255 doctor --json")]
pub(super) struct Args {}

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
    general.extend(system_file.then(hidden_from_service).flatten());
    general.extend(daemon);
    let advice = config
        .iter()
        .filter_map(|config| super::health_check::advice(options, config));
    general.extend(advice.map(|text| reported("config", &text).only_a_warning()));
    let recorded = state_file(options);
    general.retain(|known| recorded.iter().all(|new| new.message != known.message));
    general.extend(recorded);

    let mut cards = Vec::new();
    if options.mock {
        general.push(Finding::ok("card", "the mock needs no card and no rights"));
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
    let troubled = |row: &Row| row.finding.verdict == Verdict::Problem;
    Ok(rows.iter().any(troubled).into())
}

/// The faults that the record holds.
fn state_file(options: &Options) -> Vec<Finding> {
    const CHECK: &str = "record";
    let state = match options.dir().map(|dir| StateFile::peek(&dir)) {
        Ok(Ok(Some(state))) => state,
        Ok(Err(cause)) if cause.kind() == ErrorKind::Record => {
            return vec![Finding::failed(CHECK, &cause)];
        }
        // The socket's check reports a directory that cannot be used.
        _ => return Vec::new(),
    };
    let faults = state.faults.iter().map(|fault| fault.error(&state.config));
    faults.map(|fault| Finding::failed(CHECK, &fault)).collect()
}

/// A problem that is one text, as the daemon's faults are on the socket.
fn reported(check: &'static str, text: &str) -> Finding {
    Finding::failed(check, &Error::new(ErrorKind::Refused, text))
}

/// Root reads any file, so only a trial as the service's user shows whether the daemon can.
fn hidden_from_service() -> Option<Finding> {
    let user = User::from_name(SERVICE_USER).ok()??;
    let mut trial = Command::new("test");
    trial.args(["-r", DEFAULT_PATH]);
    // Only root may become that user. For anyone else this fails, and proves nothing.
    let trial = trial.uid(user.uid.as_raw()).gid(user.gid.as_raw());
    (trial.status().ok()?.code() == Some(1)).then(|| {
        let message = format!("the service's user {SERVICE_USER} cannot read {DEFAULT_PATH}");
        let cure = format!("run `sudo chmod a+rX /etc/dio8255 {DEFAULT_PATH}`");
        Finding::problem("config", message, cure)
    })
}

/// The state of the socket, the faults of its daemon, and whether there is one.
fn daemon(path: &Path) -> (Vec<Finding>, bool) {
    const CHECK: &str = "socket";
    let shown = path.display();
    let socket = match Socket::try_connect(path, Access::Read) {
        Ok(Some(socket)) => socket,
        Ok(None) if path.symlink_metadata().is_ok() => {
            let message = format!("{shown} is dead: its daemon has gone, maybe with outputs on");
            let cure = "run `sudo systemctl restart dio8255`, or `dio8255 serve` as before; \
                        `dio8255 safe` takes the safe states";
            return (vec![Finding::problem(CHECK, message, cure)], false);
        }
        Ok(None) => {
            let message = "no daemon runs, so commands drive the cards themselves";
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

/// Whether lockdown is a problem depends on the card, so each card is judged apart.
fn lockdown(host: &Host) -> Finding {
    let Some(level) = host.lockdown() else {
        return Finding::ok("lockdown", "the kernel is not locked down");
    };
    let message = format!("kernel lockdown ({level}) leaves only VFIO and Comedi");
    Finding::ok("lockdown", message).only_a_warning()
}

/// The known PCI cards, each named by its slot.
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
    match &finding.cure {
        Some(cure) => output::line(format_args!("{:8} {:10} {}", "", "fix:", Printable(cure))),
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
                .cure
                .as_ref()
                .unwrap()
                .contains("systemctl restart dio8255")
        );
    }
}
