//! Processes that are no children of the test: temporary daemons and supervisors.

use std::fs;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{eventually, until};

/// A process, by its pid.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Process(pub u32);

impl Process {
    /// One of its files in `/proc`, or nothing once it is gone.
    pub fn read(self, name: &str) -> String {
        let bytes = fs::read(format!("/proc/{}/{name}", self.0)).unwrap_or_default();
        String::from_utf8_lossy(&bytes).into_owned()
    }

    /// A field of its `stat`, numbered as in proc(5), from 3 up.
    pub fn stat(self, field: usize) -> Option<String> {
        let stat = self.read("stat");
        let mut fields = stat.rsplit_once(") ")?.1.split(' ');
        fields.nth(field - 3).map(str::to_owned)
    }

    /// Whether it has ended, reaped or not.
    pub fn is_gone(self) -> bool {
        self.stat(3).is_none_or(|state| state == "Z")
    }

    /// Whether a signal has stopped all its threads.
    pub fn is_stopped(self) -> bool {
        let stopped = |thread: Self| thread.stat(3).is_none_or(|state| state == "T");
        self.threads().all(stopped)
    }

    /// Sends a signal, and says whether it was there to take it.
    pub fn signal(self, signal: Signal) -> bool {
        !self.is_gone() && kill(Pid::from_raw(self.0 as i32), signal).is_ok()
    }

    fn threads(self) -> impl Iterator<Item = Self> {
        let tasks = fs::read_dir(format!("/proc/{}/task", self.0));
        let tasks = tasks.into_iter().flatten().flatten();
        tasks.map(|task| Self(task.file_name().to_str().unwrap().parse().unwrap()))
    }

    /// A child of its that runs under this name.
    pub fn child(self, name: &str) -> Option<Self> {
        let children = |thread: Self| self.read(&format!("task/{}/children", thread.0));
        let children: String = self.threads().map(children).collect();
        let mut children = children
            .split_whitespace()
            .map(|pid| Self(pid.parse().unwrap()));
        children.find(|child| child.read("cmdline").split('\0').next() == Some(name))
    }

    /// The supervisor of this daemon, if it has one.
    pub fn supervisor(self) -> Option<Self> {
        self.child("dio8255-supervisor")
    }

    /// The temporary daemon that this command has started, if that still runs.
    pub fn temporary_daemon(self) -> Option<Self> {
        self.child("dio8255-temporary")
    }

    /// Waits until this daemon has a supervisor.
    #[track_caller]
    pub fn await_supervisor(self) -> Self {
        eventually("a supervisor", || self.supervisor())
    }

    /// Waits until it has ended.
    #[track_caller]
    pub fn await_end(self) {
        until("the end of a process", || self.is_gone());
    }

    /// Stops it, and waits until it has stopped or ended.
    #[track_caller]
    pub fn freeze(self) {
        self.signal(Signal::SIGSTOP);
        until("the stop", || self.is_gone() || self.is_stopped());
    }

    /// Kills this daemon and its supervisor together, so that nobody ends its outputs.
    #[track_caller]
    pub fn kill_with_supervisor(self) {
        // While it is stopped, it starts no other supervisor.
        self.freeze();
        for process in self.supervisor().into_iter().chain([self]) {
            process.signal(Signal::SIGKILL);
            process.await_end();
        }
    }
}
