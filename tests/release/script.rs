//! Runs a script with each release, and compares what they give.

use std::os::unix::process::CommandExt;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use serde_json::json;

use crate::CORRECTED;
use crate::common::{Client, Job, Rig};
use crate::compare::{Growth, Output};
use crate::released::Release;

pub const PLANT_FILE: &str = include_str!("plant.toml");
const PRELUDE: &str = include_str!("scripts/prelude.sh");

/// Whether the commands go through a daemon of their own release.
#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Direct,
    Served,
}

#[derive(Clone, Copy)]
struct Runner {
    release: Release,
    mode: Mode,
}

impl Runner {
    fn run(self, steps: &[Step]) -> Vec<Output> {
        let mut rig = Rig::new(PLANT_FILE);
        match self.mode {
            Mode::Served => rig.adopt(Job::start(&mut self.release.command(&rig, "serve"))),
            Mode::Direct => assert_eq!(self.shell(&rig, "dio8255 reinit").code, 0),
        }
        let mut client = (self.mode == Mode::Served).then(|| rig.client());
        let mut take = |step: &Step| match step.text.split_once(' ') {
            Some((sign @ ("@" | ">" | "<"), rest)) => talk(client.as_mut().unwrap(), sign, rest),
            _ => self.shell(&rig, step.text),
        };
        let outputs = steps.iter().map(|step| take(step).steady(&rig));
        outputs.collect()
    }

    fn shell(self, rig: &Rig, text: &str) -> Output {
        let mut shell = self.release.program(rig, "sh");
        shell.arg("-c").arg(format!("{PRELUDE}\n{text}"));
        let job = Job::start(shell.process_group(0));
        let _group = Group(Pid::from_raw(job.pid().cast_signed()));
        job.finish().into()
    }
}

/// The processes of a step, which must not run on if it times out.
struct Group(Pid);

impl Drop for Group {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let _ = killpg(self.0, Signal::SIGKILL);
        }
    }
}

fn talk(client: &mut Client, sign: &str, rest: &str) -> Output {
    let message = match (sign, rest.split_once(' ')) {
        ("<", _) => json!({ rest: client.notice(rest) }),
        ("@", Some((method, params))) => {
            let id = client.send(method, params.parse().unwrap());
            client.reply(id).unwrap()
        }
        _ => {
            client.write(format!("{rest}\n"));
            client.receive().unwrap()
        }
    };
    Output {
        code: 0,
        stdout: message.to_string(),
        stderr: String::new(),
    }
}

struct Step {
    text: &'static str,
    growth: Growth,
}

/// The text of a file in `scripts/`.
pub struct Script(pub &'static str);

impl Script {
    fn sections(&self) -> impl Iterator<Item = (&'static str, Vec<Step>)> {
        self.0.split("\n== ").skip(1).map(|section| {
            let mut lines = section.lines();
            let name = lines.next().unwrap();
            let lines = lines.filter(|line| !line.is_empty() && !line.starts_with('#'));
            let steps = lines.map(|line| {
                let (text, growth) = match line.strip_prefix("+ ") {
                    Some(text) => (text, Growth::Anywhere),
                    None => (line, Growth::Members),
                };
                Step { text, growth }
            });
            (name, steps.collect())
        })
    }

    pub fn has(&self, section: &str, step: &str) -> bool {
        self.sections()
            .any(|(name, steps)| name == section && steps.iter().any(|s| s.text == step))
    }

    /// Asserts that today's binary gives all that the last release gave.
    pub fn compare(&self, mode: Mode) {
        let mut differences = String::new();
        for (name, steps) in self.sections() {
            let [old, new] =
                [Release::Old, Release::Today].map(|release| Runner { release, mode }.run(&steps));
            for ((step, old), new) in steps.iter().zip(old).zip(new) {
                if !new.keeps(&old, step.growth) && !CORRECTED.contains(&(name, step.text)) {
                    let difference = new.difference_from(&old);
                    differences += &format!("\n[{name}] $ {}\n{difference}", step.text);
                }
            }
        }
        assert!(differences.is_empty(), "{differences}");
    }
}
