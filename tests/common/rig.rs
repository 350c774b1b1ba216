//! A temporary directory with a config, a mock card and perhaps a daemon.

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Client, Job, Outcome, Process, until};

/// The program under test.
pub const BINARY: &str = env!("CARGO_BIN_EXE_dio8255");

/// Runs `case` with direct commands, then through a daemon. Each run gets a card that is
/// set up, with an empty bus log and pin history.
pub fn both(config: &str, case: impl Fn(&mut Rig)) {
    eprintln!("=== direct");
    case(&mut Rig::direct(config));
    eprintln!("=== through the daemon");
    case(&mut Rig::served(config));
}

/// One line of `sim history`.
#[derive(Clone, Debug, PartialEq)]
pub struct Change {
    /// The time on the mock's clock.
    pub ns: u64,
    /// The pin and its new level, as in `A0=1`.
    pub what: String,
}

/// Every command of a rig runs on the mock, in an environment that holds nothing else of ours.
/// Methods that take `args` split it at spaces.
pub struct Rig {
    daemon: Option<Job>,
    dir: TempDir,
}

impl Rig {
    /// A card as after boot, with no daemon.
    pub fn new(config: &str) -> Self {
        let dir = tempfile::Builder::new()
            .permissions(Permissions::from_mode(0o700))
            .tempdir()
            .unwrap();
        let rig = Self { daemon: None, dir };
        rig.configure(config);
        rig
    }

    /// A card that a direct command has set up, with an empty bus log and pin history.
    #[track_caller]
    pub fn direct(config: &str) -> Self {
        let rig = Self::new(config);
        rig.ok("reinit");
        rig.forget();
        rig
    }

    /// A card that a running daemon has set up, with an empty bus log and pin history.
    #[track_caller]
    pub fn served(config: &str) -> Self {
        let mut rig = Self::new(config);
        rig.serve();
        rig.forget();
        rig
    }

    /// A path in the rig's directory. The config is `config.toml`, the run directory `run`.
    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// The daemon's socket.
    pub fn socket(&self) -> PathBuf {
        self.path("run/mock/dio8255.sock")
    }

    /// The daemon's read-only socket.
    pub fn read_socket(&self) -> PathBuf {
        self.path("run/mock/dio8255-read.sock")
    }

    /// Replaces the config file.
    pub fn configure(&self, config: impl AsRef<[u8]>) {
        fs::write(self.path("config.toml"), config).unwrap();
    }

    /// Any program in the rig's directory and environment, with `dio8255` first on `PATH`.
    pub fn program(&self, program: impl AsRef<OsStr>) -> Command {
        let directory = Path::new(BINARY).parent().unwrap().display();
        let path = std::env::var("PATH").unwrap_or_else(|_| "/usr/bin:/bin".into());
        let mut command = Command::new(program);
        command
            .current_dir(self.dir.path())
            .env_clear()
            .envs(std::env::vars_os().filter(|(name, _)| name == "LLVM_PROFILE_FILE"))
            .env("PATH", format!("{directory}:{path}"))
            .env("DIO8255_MOCK", "1")
            .env("DIO8255_RUN_DIR", self.path("run"))
            .env("DIO8255_CONFIG", self.path("config.toml"));
        command
    }

    /// `dio8255 ARGS`, not yet started.
    pub fn command(&self, args: &str) -> Command {
        let mut command = self.program(BINARY);
        command.args(args.split_whitespace());
        command
    }

    /// Starts `dio8255 ARGS`.
    pub fn start(&self, args: &str) -> Job {
        Job::start(&mut self.command(args))
    }

    /// Starts a shell script.
    pub fn shell(&self, script: &str) -> Job {
        Job::start(self.program("sh").args(["-euc", script]))
    }

    /// Runs `dio8255 ARGS` to its end.
    #[track_caller]
    pub fn run(&self, args: &str) -> Outcome {
        self.start(args).finish()
    }

    /// Asserts success, and returns the output without its last newline.
    #[track_caller]
    pub fn ok(&self, args: &str) -> String {
        self.run(args).ok()
    }

    /// Runs with `--json`, and asserts success and one line of output.
    #[track_caller]
    pub fn json(&self, args: &str) -> Value {
        let output = self.ok(&format!("--json {args}"));
        assert_eq!(output.lines().count(), 1, "{output}");
        serde_json::from_str(&output).unwrap()
    }

    /// Asserts the exit status, a message with each of `words`, and that nothing was written.
    #[track_caller]
    pub fn refuses(&self, args: &str, code: i32, words: &[&str]) {
        self.untouched(args, || self.run(args).fails(code, words));
    }

    /// Asserts that `action` writes nothing to a card and moves no pin.
    #[track_caller]
    pub fn untouched<T>(&self, what: &str, action: impl FnOnce() -> T) -> T {
        self.forget();
        let result = action();
        assert_eq!(self.writes(), [""; 0], "{what} wrote to the card");
        assert_eq!(self.moves(), [""; 0], "{what} moved a pin");
        result
    }

    /// Starts a daemon, and waits until it answers.
    #[track_caller]
    pub fn serve(&mut self) {
        self.adopt(self.start("serve"));
    }

    /// Takes a daemon that the test started in its own way, and waits until it answers.
    #[track_caller]
    pub fn adopt(&mut self, mut daemon: Job) {
        until("the daemon's first answer", || {
            assert!(daemon.is_running(), "the daemon exited");
            Client::connect(&self.socket()).is_ok_and(|mut client| {
                let id = client.send("info", json!({}));
                client.reply(id).is_some()
            })
        });
        self.daemon = Some(daemon);
    }

    /// Whether commands go through a daemon.
    pub fn is_served(&self) -> bool {
        self.daemon.is_some()
    }

    /// The daemon, whose standard error is the log.
    #[track_caller]
    pub fn daemon(&self) -> &Job {
        self.daemon.as_ref().expect("no daemon runs")
    }

    /// Signals the daemon, and waits until it has exited and its supervisor has had its turn.
    #[track_caller]
    pub fn stop(&mut self, signal: Signal) -> Outcome {
        let outcome = self.stop_daemon_only(signal);
        until("the supervisor's safe states", || {
            self.lock_holder(2).is_none()
        });
        outcome
    }

    /// Signals the daemon and waits for it to exit.
    #[track_caller]
    pub fn stop_daemon_only(&mut self, signal: Signal) -> Outcome {
        self.daemon.take().expect("no daemon runs").stop(signal)
    }

    /// Kills the daemon and its supervisor together, so that nobody takes the safe states.
    #[track_caller]
    pub fn kill_with_helpers(&mut self) -> Outcome {
        let daemon = self.daemon.take().expect("no daemon runs");
        daemon.kill_with_helpers()
    }

    /// The process that holds this byte of the lock file.
    pub fn lock_holder(&self, byte: u8) -> Option<Process> {
        let mut probe = libc::flock {
            l_type: libc::F_WRLCK as _,
            l_whence: libc::SEEK_SET as _,
            l_start: byte.into(),
            l_len: 1,
            l_pid: 0,
        };
        let file = fs::File::open(self.path("run/mock/lock")).ok()?;
        fcntl(&file, FcntlArg::F_OFD_GETLK(&mut probe)).ok()?;
        let is_held = i32::from(probe.l_type) != libc::F_UNLCK;
        is_held.then_some(Process(probe.l_pid as u32))
    }

    /// The temporary daemon, if one runs.
    pub fn temporary_daemon(&self) -> Option<Process> {
        self.lock_holder(3)
    }

    /// Every process that has this rig's run directory in its environment.
    pub fn processes(&self) -> Vec<Process> {
        let variable = format!("DIO8255_RUN_DIR={}\0", self.path("run").display());
        let entries = fs::read_dir("/proc").unwrap().flatten();
        let pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        let is_ours = |process: &Process| process.read("environ").contains(&variable);
        pids.map(Process).filter(is_ours).collect()
    }

    /// A new connection to the daemon.
    #[track_caller]
    pub fn client(&self) -> Client {
        Client::connect(&self.socket()).unwrap()
    }

    /// What a meter shows on one pin, run of pins or port.
    #[track_caller]
    pub fn level(&self, pin: &str) -> u8 {
        let output = self.ok(&format!("sim pins {pin}"));
        let (_, value) = output.split_once('=').unwrap();
        match value.strip_prefix("0x") {
            Some(hex) => u8::from_str_radix(hex, 16).unwrap(),
            None => value.parse().unwrap(),
        }
    }

    /// Waits until a meter shows `level`.
    #[track_caller]
    pub fn await_level(&self, pin: &str, level: u8) {
        until(&format!("{pin}={level:#x}"), || self.level(pin) == level);
    }

    /// The pin changes since [`Rig::forget`], with their times.
    #[track_caller]
    pub fn history(&self) -> Vec<Change> {
        let parse = |line: &str| {
            let (ns, what) = line.split_once(' ').unwrap();
            let (ns, what) = (ns.parse().unwrap(), what.to_owned());
            Change { ns, what }
        };
        self.ok("sim history").lines().map(parse).collect()
    }

    /// The pin changes since [`Rig::forget`], as in `A0=1`.
    #[track_caller]
    pub fn moves(&self) -> Vec<String> {
        let history = self.history().into_iter();
        history.map(|change| change.what).collect()
    }

    /// The time of the latest change that reads `what`, as in `A0=1`.
    #[track_caller]
    pub fn time_of(&self, what: &str) -> u64 {
        let history = self.history();
        match history.iter().rfind(|change| change.what == what) {
            Some(change) => change.ns,
            None => panic!("{what} is missing from {history:?}"),
        }
    }

    /// The bus cycles since [`Rig::forget`], as in `read a 0xfe`.
    #[track_caller]
    pub fn cycles(&self) -> Vec<String> {
        self.ok("sim log").lines().map(str::to_owned).collect()
    }

    /// The bus writes since [`Rig::forget`].
    #[track_caller]
    pub fn writes(&self) -> Vec<String> {
        let mut cycles = self.cycles();
        cycles.retain(|cycle| cycle.contains("write"));
        cycles
    }

    /// Empties the bus log and the pin history.
    #[track_caller]
    pub fn forget(&self) {
        self.ok("sim log --clear");
        self.ok("sim history --clear");
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        // It would outlive the test, and write to a directory that is being removed.
        if let Some(daemon) = self.temporary_daemon() {
            daemon.signal(Signal::SIGSTOP);
            let processes = daemon.supervisor().into_iter().chain([daemon]);
            processes.for_each(|process| _ = process.signal(Signal::SIGKILL));
        }
    }
}
