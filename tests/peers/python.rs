//! The Python client: as one copied file with only the standard library in reach, and as a package.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::path::{Path, PathBuf};

use nix::sys::signal::Signal;

use crate::PLANT;
use crate::common::{Job, Rig, until};

fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// Runs Python beside a copy of the example, as a user who took just that file does.
fn python(rig: &Rig, args: &[&str]) -> Job {
    fs::copy(source("examples/python/dio8255.py"), rig.path("dio8255.py")).unwrap();
    Job::start(rig.program("python3").args(["-S", "-B"]).args(args))
}

/// A fresh virtual environment. It borrows pip, pytest and the build back end from the peers', so
/// that it needs no network.
struct Venv {
    rig: Rig,
    site_packages: PathBuf,
}

impl Venv {
    fn new() -> Self {
        let rig = Rig::new("");
        let peers = OsString::from(crate::python());
        let run = |python: &OsStr, args: &[&str]| {
            Job::start(rig.program(python).args(args)).finish().ok()
        };
        run(&peers, &["-m", "venv", "--without-pip", "venv"]);
        let locate = ["-c", "import site; print(site.getsitepackages()[0])"];
        let site_packages = PathBuf::from(run(rig.path("venv/bin/python").as_ref(), &locate));
        fs::write(site_packages.join("peers.pth"), run(&peers, &locate)).unwrap();
        Self { rig, site_packages }
    }

    fn with_pip_install() -> Self {
        let venv = Self::new();
        let install = "-m pip install --no-index --no-build-isolation --disable-pip-version-check";
        venv.python(install, source("packaging/python"));
        venv
    }

    #[track_caller]
    fn python(&self, args: &str, last: impl AsRef<OsStr>) -> String {
        let mut command = self.rig.program(self.rig.path("venv/bin/python"));
        command.env("PYTHONDONTWRITEBYTECODE", "1");
        let mut job = Job::start(command.args(args.split(' ')).arg(last));
        // pytest prints a dot for each test, so each has the deadline to itself.
        while job.is_running() {
            let printed = job.stdout().len();
            until("Python to go on", || {
                !job.is_running() || job.stdout().len() > printed
            });
        }
        job.finish().ok()
    }

    #[track_caller]
    fn pytest(&self, tests: &str) {
        let pytest = "-m pytest -q -p no:cacheprovider -W error --strict-markers --basetemp=tmp";
        let said = self.python(pytest, source("tests/peers/python").join(tests));
        assert!(
            said.contains(" passed") && !said.contains("skipped"),
            "{said}"
        );
    }

    #[track_caller]
    fn assert_has_the_typed_package(&self) {
        let version = "from importlib.metadata import version; print(version('dio8255'))";
        assert_eq!(self.python("-c", version), env!("CARGO_PKG_VERSION"));
        let installed = self.site_packages.join("dio8255/__init__.py");
        let example = source("examples/python/dio8255.py");
        assert!(!installed.is_symlink());
        assert_eq!(fs::read(installed).unwrap(), fs::read(example).unwrap());
        for package in ["dio8255", "pytest_dio8255"] {
            assert!(self.site_packages.join(package).join("py.typed").exists());
        }
        let mut program = self.rig.program(self.rig.path("venv/bin/python"));
        let job = Job::start(program.args(["-m", "dio8255"]));
        job.finish().fails(4, &["cannot reach the daemon"]);
    }
}

#[test]
fn the_python_client_drives_the_plant() {
    let rig = Rig::served(PLANT);
    let script = include_str!("client.py");
    assert_eq!(python(&rig, &["-c", script]).finish().ok(), "done");
    assert_eq!(rig.level("rack:CL"), 7);
}

#[test]
fn a_python_hold_ends_when_python_is_killed() {
    let rig = Rig::served(PLANT);
    let script = "import dio8255\nwith dio8255.Client() as c, c.hold(lamp=True): input()";
    let job = python(&rig, &["-c", script]);
    rig.await_level("rack:A1", 1);
    job.stop(Signal::SIGKILL);
    rig.await_level("rack:A1", 0);
}

#[test]
fn the_python_program_prints_changes_until_the_daemon_goes() {
    let mut rig = Rig::served(PLANT);
    let job = python(&rig, &["dio8255.py", "door"]);
    assert_eq!(job.lines(1), ["door False"]);
    rig.ok("sim drive door=on");
    assert!(job.lines(2)[1].starts_with("door True 2"));
    rig.stop(Signal::SIGTERM);
    job.exit().fails(4, &["daemon"]);
}

#[test]
fn pip_installs_a_package_whose_client_has_the_sockets_methods() {
    let venv = Venv::with_pip_install();
    venv.assert_has_the_typed_package();
    venv.pytest("test_client.py");
}

#[test]
fn a_python_hold_ends_with_its_own_block() {
    Venv::with_pip_install().pytest("test_holds.py");
}

#[test]
fn the_python_async_client_ends_only_what_a_cancelled_task_began() {
    Venv::with_pip_install().pytest("test_async.py");
}

#[test]
fn the_python_lab_example_sends_codes_and_times_buttons() {
    Venv::with_pip_install().pytest("test_lab.py");
}

#[test]
fn the_pytest_fixture_gives_a_private_mock() {
    Venv::with_pip_install().pytest("test_fixture.py");
}

#[test]
fn the_programming_and_bridge_pages_are_true() {
    Venv::with_pip_install().pytest("test_manual.py");
}

#[test]
fn the_package_and_its_plug_in_are_installed_and_removed_without_pip() {
    let venv = Venv::new();
    let install = |args: &[&str]| {
        let mut command = venv.rig.program(source("packaging/python/install"));
        let job = Job::start(command.args(args).arg(&venv.site_packages));
        job.finish().ok();
    };
    install(&[]);
    install(&[]);
    venv.assert_has_the_typed_package();
    venv.pytest("test_fixture.py::test_the_default_client_and_the_command_reach_the_mock");
    install(&["--uninstall"]);
    assert_eq!(fs::read_dir(&venv.site_packages).unwrap().count(), 1);
}
