//! What is shipped beside the program: the installer, the manual, completions and unit scripts.

mod manual;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use tempfile::{TempDir, tempdir};

const BINARY: &str = env!("CARGO_BIN_EXE_dio8255");

fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

#[track_caller]
fn stdout(output: Output) -> String {
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn dio8255(arguments: &[&str]) -> Output {
    let mut command = Command::new(BINARY);
    command.env_clear().args(arguments).output().unwrap()
}

/// A DESTDIR.
struct Stage(TempDir);

impl Stage {
    fn new() -> Self {
        Self(
            tempfile::Builder::new()
                .prefix("a stage")
                .tempdir()
                .unwrap(),
        )
    }

    fn install(&self, prefix: &str, arguments: &[&str]) -> Output {
        Command::new(source("packaging/install"))
            .args(arguments)
            .env("DESTDIR", self.0.path())
            .env("PREFIX", prefix)
            .env("BINARY", BINARY)
            .output()
            .unwrap()
    }

    fn path(&self, path: &str) -> PathBuf {
        self.0.path().join(path.trim_start_matches('/'))
    }

    fn read(&self, path: &str) -> String {
        fs::read_to_string(self.path(path)).unwrap()
    }

    fn files(&self) -> Vec<String> {
        let mut find = Command::new("find");
        find.args([".", "!", "-type", "d"]).current_dir(&self.0);
        let found = stdout(find.output().unwrap());
        let mut files: Vec<_> = found.lines().map(|line| line[1..].to_owned()).collect();
        files.sort();
        files
    }
}

#[test]
fn installed_units_and_rules_name_programs_under_the_prefix() {
    let stage = Stage::new();
    stdout(stage.install("/opt/plant/", &[]));
    let mut named = 0;
    for file in stage.files() {
        if !file.starts_with("/opt/plant/lib") {
            continue;
        }
        let text = stage.read(&file);
        let words = text.split(|c: char| c.is_whitespace() || "=+\"".contains(c));
        let ours = |word: &&str| word.contains("bin/dio8255") || word.contains("libexec/dio8255");
        for program in words.filter(ours) {
            let program = stage.path(program.trim_start_matches('-'));
            let mode = program.metadata().map(|file| file.permissions().mode());
            assert_eq!(mode.ok(), Some(0o100755), "{file} runs {program:?}");
            named += 1;
        }
    }
    assert!(named >= 10, "{named}");
}

#[test]
fn installing_and_uninstalling_keep_the_administrators_files() {
    let stage = Stage::new();
    stdout(stage.install("/usr/local", &[]));
    assert!(!stage.path("/etc/dio8255").exists());

    let edited = ["/etc/default/dio8255-mqtt", "/etc/dio8255/config.toml"];
    fs::create_dir(stage.path("/etc/dio8255")).unwrap();
    for file in edited {
        fs::write(stage.path(file), "mine").unwrap();
    }
    stdout(stage.install("/usr/local", &[]));
    stdout(stage.install("/usr/local", &["--uninstall"]));
    assert_eq!(edited.map(|file| stage.read(file)), ["mine"; 2]);
    let kept = ["/etc/default/dio8255-modbus", edited[0], edited[1]];
    assert_eq!(stage.files(), kept);
}

#[test]
fn the_installer_refuses_a_prefix_that_a_unit_cannot_hold() {
    for prefix in ["relative", "/with space", "/with%specifier"] {
        let stage = Stage::new();
        let output = stage.install(prefix, &[]);
        assert_eq!(output.status.code(), Some(1));
        assert!(String::from_utf8_lossy(&output.stderr).contains("PREFIX"));
        assert!(stage.files().is_empty());
    }
}

#[test]
fn every_command_has_a_manual_page_and_completions() {
    let pages = tempdir().unwrap();
    stdout(dio8255(&["man", pages.path().to_str().unwrap()]));
    let scripts = ["bash", "zsh", "fish"].map(|shell| stdout(dio8255(&["completions", shell])));
    let help = stdout(dio8255(&["--help"]));
    let (listed, _) = help.split_once("\nOptions:\n").unwrap();
    let commands = listed
        .lines()
        .filter_map(|l| l.strip_prefix("  ")?.split(' ').next());
    let commands: Vec<_> = commands.filter(|&name| name != "help").collect();
    assert!(commands.contains(&"set") && commands.contains(&"prepare"));
    for command in commands {
        let page = fs::read_to_string(pages.path().join(format!("dio8255-{command}.1")));
        assert!(page.unwrap().contains(".SH SYNOPSIS"), "{command}");
        assert!(scripts.iter().all(|script| script.contains(command)));
    }
    assert_eq!(dio8255(&["completions", "cmd"]).status.code(), Some(2));
}

#[test]
fn safe_follows_every_run_of_the_service_but_a_start_that_was_turned_away() {
    let script = fs::read_to_string(source("systemd/after-stop")).unwrap();
    let script = script.replace("/usr/bin/dio8255", "echo");
    for (ready, ending, expected) in [
        (true, Some(("exited", "0")), "safe\n"),
        (true, Some(("exited", "4")), "safe\n"),
        (true, Some(("killed", "KILL")), "safe\n"),
        (false, Some(("dumped", "ABRT")), "safe\n"),
        (false, Some(("exited", "5")), "safe\n"),
        (false, Some(("exited", "2")), ""),
        (false, Some(("exited", "3")), ""),
        (false, Some(("exited", "4")), ""),
        (false, None, ""),
    ] {
        let directory = tempdir().unwrap();
        let marker = directory.path().join("ready");
        if ready {
            fs::write(&marker, "").unwrap();
        }
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", &script, "after-stop"]).arg(&marker);
        if let Some((code, status)) = ending {
            shell.env("EXIT_CODE", code).env("EXIT_STATUS", status);
        }
        let ran = stdout(shell.output().unwrap());
        assert_eq!(ran, expected, "{ready} {ending:?}");
        assert!(!marker.exists(), "the next run would count as ready");
    }
}
