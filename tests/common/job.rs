//! A child process that cannot outlive its test or hang it.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{Process, assert_mentions, eventually};

/// A running process, killed on drop. Its standard input is a pipe that stays open until
/// [`Job::finish`], so `hold … -- cat` lasts until then.
pub struct Job {
    child: Child,
    title: String,
    stdout: File,
    stderr: File,
}

impl Job {
    /// Starts `command`. Its output goes to files, so it never blocks on a full pipe.
    pub fn start(command: &mut Command) -> Self {
        Self::start_with(command, |command| command)
    }

    /// Like [`Job::start`], but `redirect` may replace any of the three streams.
    pub fn start_with(
        command: &mut Command,
        redirect: impl FnOnce(&mut Command) -> &mut Command,
    ) -> Self {
        let [stdout, stderr] = [(); 2].map(|()| tempfile::tempfile().unwrap());
        command
            .stdin(Stdio::piped())
            .stdout(stdout.try_clone().unwrap())
            .stderr(stderr.try_clone().unwrap());
        let words = std::iter::once(command.get_program()).chain(command.get_args());
        let title = format!("{:?}", words.collect::<Vec<_>>());
        let child = redirect(command).spawn();
        Self {
            child: child.unwrap_or_else(|cause| panic!("cannot start {title}: {cause}")),
            title,
            stdout,
            stderr,
        }
    }

    /// The process id.
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// The process, to look at.
    pub fn process(&self) -> Process {
        Process(self.pid())
    }

    /// Waits until this daemon has a supervisor.
    #[track_caller]
    pub fn supervisor(&self) -> Process {
        self.process().await_supervisor()
    }

    /// Kills it together with the temporary daemon and the supervisor that it has started, so that
    /// nobody ends its outputs.
    #[track_caller]
    pub fn kill_with_helpers(self) -> Outcome {
        self.process().freeze();
        let daemon = self.process().temporary_daemon();
        daemon.unwrap_or(self.process()).kill_with_supervisor();
        self.stop(Signal::SIGKILL)
    }

    /// Sends a signal.
    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.pid() as i32), signal).unwrap();
    }

    /// Whether it has yet to exit.
    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// Writes to its standard input.
    pub fn write(&mut self, bytes: &[u8]) {
        self.child.stdin.as_mut().unwrap().write_all(bytes).unwrap();
    }

    /// Its standard output so far.
    pub fn stdout(&self) -> String {
        String::from_utf8_lossy(&contents(&self.stdout)).into_owned()
    }

    /// Its standard error so far.
    pub fn stderr(&self) -> String {
        String::from_utf8_lossy(&contents(&self.stderr)).into_owned()
    }

    /// Waits until it has printed `count` whole lines, and returns all that it has printed.
    #[track_caller]
    pub fn lines(&self, count: usize) -> Vec<String> {
        eventually(&format!("{count} lines from {}", self.title), || {
            let text = self.stdout();
            let whole = text.ends_with('\n') && text.lines().count() >= count;
            whole.then(|| text.lines().map(str::to_owned).collect())
        })
    }

    /// Closes its standard input and waits for it to exit.
    #[track_caller]
    pub fn finish(mut self) -> Outcome {
        self.child.stdin = None;
        self.exit()
    }

    /// Sends a signal and waits for it to exit, with its standard input still open.
    #[track_caller]
    pub fn stop(self, signal: Signal) -> Outcome {
        self.signal(signal);
        self.exit()
    }

    /// Waits for it to exit by itself, with its standard input still open.
    #[track_caller]
    pub fn exit(mut self) -> Outcome {
        let what = format!("the end of {}", self.title);
        let status = eventually(&what, || self.child.try_wait().unwrap());
        let outcome = Outcome {
            code: status.code().or(status.signal().map(|n| 128 + n)).unwrap(),
            stdout: self.stdout(),
            stderr: self.stderr(),
            bytes: contents(&self.stdout),
            title: self.title.clone(),
        };
        assert!(!outcome.stderr.contains("panicked"), "{}", outcome.report());
        outcome
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        // A supervisor would outlive the test, and write to a directory that is being removed.
        if let Ok(None) = self.child.try_wait()
            && let Some(supervisor) = self.process().supervisor()
        {
            self.signal(Signal::SIGSTOP);
            supervisor.signal(Signal::SIGKILL);
        }
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let stderr = self.stderr();
            let lines: Vec<_> = stderr.lines().collect();
            let tail = lines[lines.len().saturating_sub(30)..].join("\n");
            eprintln!("--- standard error of {}\n{tail}", self.title);
        }
    }
}

/// Reads without moving the offset, which the child shares.
fn contents(file: &File) -> Vec<u8> {
    let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
    file.read_exact_at(&mut bytes, 0).unwrap();
    bytes
}

/// How a process ended.
pub struct Outcome {
    /// The exit status as a shell gives it: 128 plus the number of a fatal signal.
    pub code: i32,
    /// Standard output.
    pub stdout: String,
    /// Standard error.
    pub stderr: String,
    /// Standard output, byte for byte.
    pub bytes: Vec<u8>,
    title: String,
}

impl Outcome {
    /// Asserts success, and returns standard output without its last newline.
    #[track_caller]
    pub fn ok(&self) -> String {
        assert_eq!(self.code, 0, "{}", self.report());
        self.stdout.trim_end_matches('\n').to_owned()
    }

    /// Asserts the exit status, and that standard error holds each of `words`.
    #[track_caller]
    pub fn fails(&self, code: i32, words: &[&str]) {
        assert_eq!(self.code, code, "{}", self.report());
        assert!(code == 1 || !self.stderr.is_empty(), "{}", self.report());
        assert_mentions(&self.stderr, words);
    }

    /// The command, its status and its output, for a failed assertion.
    pub fn report(&self) -> String {
        let stdout: String = self.stdout.chars().take(4096).collect();
        let (title, code, stderr) = (&self.title, self.code, &self.stderr);
        format!("{title} exited {code}\n--- stdout\n{stdout}--- stderr\n{stderr}")
    }
}
