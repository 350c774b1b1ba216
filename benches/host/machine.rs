//! The CPUs that the benchmarks run on, and what the kernel knows of a process.

use std::fs;
use std::process::{Child, Command};

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;

use crate::stats::read_clock;

const THIS_THREAD: Pid = Pid::from_raw(0);

/// The CPUs that this process may use. Pinning acts on the calling thread and what it starts later.
pub struct Machine(Vec<usize>);

/// Where the client runs. A server, be it the daemon or a reference, always has the same core.
#[derive(Clone, Copy)]
pub enum Placement {
    OneCore,
    TwoCores,
}

impl Placement {
    pub fn name(self) -> &'static str {
        match self {
            Self::OneCore => "one core",
            Self::TwoCores => "two cores",
        }
    }
}

impl Machine {
    pub fn new() -> Self {
        let allowed = sched_getaffinity(THIS_THREAD).unwrap();
        let cpus = (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu).unwrap());
        let cpus = Vec::from_iter(cpus);
        assert!(cpus.len() > 1, "the benchmarks need two CPUs");
        Self(cpus)
    }

    pub fn pin_server(&self) {
        pin(&self.0[1..2]);
    }

    pub fn pin_client(&self, placement: Placement) {
        match placement {
            Placement::OneCore => self.pin_server(),
            Placement::TwoCores => pin(&self.0[..1]),
        }
    }

    pub fn unpin(&self) {
        pin(&self.0);
    }

    pub fn describe(&self) -> String {
        let cpu = |key| field("/proc/cpuinfo", key).unwrap_or_default();
        let kind = match cpu("flags").contains("hypervisor") {
            true => "virtual CPUs",
            false => "CPUs",
        };
        let first_word = |path| {
            let text = fs::read_to_string(path).unwrap();
            text.split_whitespace().next().unwrap().to_owned()
        };
        format!(
            "{}, {} {kind}, Linux {}, load average {} at the start.",
            cpu("model name"),
            self.0.len(),
            first_word("/proc/sys/kernel/osrelease"),
            first_word("/proc/loadavg"),
        )
    }
}

fn pin(cpus: &[usize]) {
    let mut set = CpuSet::new();
    cpus.iter().for_each(|&cpu| set.set(cpu).unwrap());
    sched_setaffinity(THIS_THREAD, &set).unwrap();
}

/// The value of the first `key: value` line.
fn field(path: &str, key: &str) -> Option<String> {
    let text = fs::read_to_string(path).unwrap();
    let mut fields = text.lines().filter_map(|line| line.split_once(':'));
    let (_, value) = fields.find(|(name, _)| name.trim() == key)?;
    Some(value.trim().to_owned())
}

/// A child that is killed when this is dropped.
pub struct Process(pub Child);

impl Process {
    pub fn start(command: &mut Command) -> Self {
        let child = command.spawn();
        Self(child.unwrap_or_else(|cause| panic!("cannot run {command:?}: {cause}")))
    }

    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.0.id().cast_signed())
    }

    /// Nanoseconds that all its threads have run, in the kernel too.
    pub fn cpu_time(&self) -> f64 {
        read_clock(clock_getcpuclockid(self.pid()).unwrap())
    }

    /// The most bytes that it has had resident, shared libraries and mapped files included.
    pub fn peak_memory(&self) -> f64 {
        let peak = field(&format!("/proc/{}/status", self.pid()), "VmHWM").unwrap();
        peak.trim_end_matches(" kB").parse::<f64>().unwrap() * 1024.0
    }

    /// The memory that it has written and shares with no other process, in bytes.
    pub fn private_memory(&self) -> f64 {
        let size = field(&format!("/proc/{}/status", self.pid()), "RssAnon").unwrap();
        size.trim_end_matches(" kB").parse::<f64>().unwrap() * 1024.0
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
