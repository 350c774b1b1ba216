//! Finds out what this process should tell the daemon about itself.
//!
//! The service cannot look this up itself: its systemd unit hides other users' processes from it,
//! and reading /proc is too slow for its event loop. Anything that cannot be determined here is
//! left out.

use std::fs;
use std::path::Path;

use crate::rpc::protocol::request::Identify;

/// Programs whose own name says less than that of the script that they run.
const INTERPRETERS: [&str; 9] = [
    "sh", "ash", "bash", "dash", "ksh", "zsh", "perl", "python", "ruby",
];

pub(crate) fn of_this_process() -> Identify {
    let program = std::env::args_os().next();
    Identify {
        program: program.and_then(|path| file_name(&path.to_string_lossy())),
        parent: parent(),
        unit: read("/proc/self/cgroup").and_then(|groups| unit(&groups)),
        sudo_user: std::env::var("SUDO_USER").ok(),
    }
}

fn read(path: &str) -> Option<String> {
    Some(String::from_utf8_lossy(&fs::read(path).ok()?).into_owned())
}

fn file_name(path: &str) -> Option<String> {
    Some(Path::new(path).file_name()?.to_str()?.to_owned())
}

fn parent() -> Option<String> {
    let pid = std::os::unix::process::parent_id();
    let name = read(&format!("/proc/{pid}/comm"))?.trim_end().to_owned();
    let unversioned = name.trim_end_matches(|c: char| c.is_ascii_digit() || c == '.');
    let script = (INTERPRETERS.contains(&unversioned))
        .then(|| script(&read(&format!("/proc/{pid}/cmdline"))?));
    script.flatten().or(Some(name))
}

/// The script's name in an interpreter's command line. Inline code may contain a password, so the
/// search skips only the few options that are known to take no code.
fn script(command_line: &str) -> Option<String> {
    let is_harmless = |word: &&str| {
        let letters = word.strip_prefix('-');
        letters.is_some_and(|letters| letters.chars().all(|c| "eux".contains(c)))
    };
    let mut words = command_line.split('\0');
    let is_shell = words.next()?.ends_with("sh");
    let first = words.find(|word| !(is_shell && is_harmless(word)))?;
    file_name(first).filter(|_| !first.starts_with('-'))
}

/// The innermost systemd service or scope in the text of /proc/PID/cgroup.
fn unit(groups: &str) -> Option<String> {
    let mut names = groups.lines().flat_map(|line| line.split('/'));
    let unit = names.rfind(|name| name.ends_with(".service") || name.ends_with(".scope"));
    unit.map(str::to_owned)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_script_is_named_and_code_on_the_command_line_is_not() {
        let named = |line: &str| script(&line.replace(' ', "\0"));
        assert_eq!(named("bash /opt/water.sh bed3 ").unwrap(), "water.sh");
        assert_eq!(named("/bin/sh -eu water.sh ").unwrap(), "water.sh");
        assert_eq!(named("python3 run.py ").unwrap(), "run.py");
        for line in [
            "sh -c secret ",
            "sh -ec secret ",
            "perl -e secret ",
            "-bash ",
        ] {
            assert_eq!(named(line), None, "{line}");
        }
    }

    #[test]
    fn the_unit_is_the_innermost_one() {
        let user = "0::/user.slice/user-1000.slice/user@1000.service/app.slice/water.service\n";
        assert_eq!(unit(user).unwrap(), "water.service");
        let version_1 = "2:cpu:/\n1:name=systemd:/system.slice/cron.service\n";
        assert_eq!(unit(version_1).unwrap(), "cron.service");
        assert_eq!(unit("0::/\n"), None);
    }
}
