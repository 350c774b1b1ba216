//! The daemon's Rust client.

mod backlog;
pub(crate) mod identity;
mod pulse;
mod renewer;
mod session;
mod socket;
mod wait;

use std::path::Path;
use std::time::Duration;

use crate::error::{Result, bail, error};
use crate::rpc::protocol::request::{self, Names, Release, Wait};
use crate::rpc::protocol::{
    Access, Incoming, Method, Notice, Reason, SOCKET, Span, Value, Values, method,
};

pub use pulse::Pulse;
#[cfg(feature = "panel")]
pub(crate) use session::PendingCall;
pub(crate) use session::Session;
pub(crate) use socket::{Socket, wait_for_input};
pub use wait::{WaitOptions, WaitOutcome};

/// How long a daemon may take to say whether it is a mock.
const INFO_TIMEOUT: Duration = Duration::from_secs(10);

/// A connection to a running daemon. It does not need root, and every rule on a line still applies.
///
/// ```no_run
/// use std::time::Duration;
///
/// let mut client = dio8255::Client::connect("/run/dio8255")?;
/// if client.get("tank_low")? == false.into() {
///     client.pulse(&["pump"], Duration::from_secs(5))?;
/// }
/// # Ok::<(), dio8255::Error>(())
/// ```
#[derive(Debug)]
pub struct Client(Session<Socket>);

impl Client {
    /// Connects to the daemon that serves `run_dir`: `/run/dio8255` for the service, or
    /// `DIR/mock` for one started with `--mock --run-dir DIR`.
    ///
    /// A user who may only read gets the read-only socket, where every change fails with
    /// [`Permission`](crate::ErrorKind::Permission).
    ///
    /// While the environment variable `DIO8255_MOCK` selects the mock, a daemon that drives real
    /// cards is refused with [`Usage`](crate::ErrorKind::Usage).
    pub fn connect(run_dir: impl AsRef<Path>) -> Result<Self> {
        let path = run_dir.as_ref().join(SOCKET);
        let mut session = Session::new(Socket::connect(&path, Access::Read)?);
        let info = method::Info(request::Nothing {});
        if is_mock_selected() && !session.call_within(info, Some(INFO_TIMEOUT))?.mock {
            bail!(
                Usage,
                "DIO8255_MOCK is set, but the daemon at {} drives real cards", path.display();
                "connect to the mock's directory, $DIO8255_RUN_DIR/mock, or unset DIO8255_MOCK"
            );
        }
        Ok(Self(session))
    }

    /// Reads a line, pin or port.
    pub fn get(&mut self, name: &str) -> Result<Value> {
        only_value(self.0.call(method::Get(names(&[name])))?.values)
    }

    /// Sets lines, pins or ports. If any turn-on is refused, only the turn-offs are carried out.
    pub fn set(&mut self, values: &[(&str, Value)]) -> Result<()> {
        let values = assign(values);
        self.run(method::Set(values.into()))
    }

    /// Inverts an output, and returns its new value.
    pub fn toggle(&mut self, name: &str) -> Result<Value> {
        let request = method::Toggle(vec![name.to_owned()].into());
        only_value(self.0.call(request)?.values)
    }

    /// Turns lines on, and returns when the daemon has turned them off again.
    pub fn pulse(&mut self, lines: &[&str], duration: Duration) -> Result<()> {
        self.run(method::Pulse(request::Pulse::new(
            names(lines).names,
            duration,
        )))
    }

    /// Turns lines on until [`release`](Self::release), or until this client is gone.
    ///
    /// The hold is a lease, which a thread of this client renews. If the program is stopped, as by
    /// Ctrl-Z or a debugger, the daemon turns the lines off within 5 s.
    pub fn hold(&mut self, values: &[(&str, Value)]) -> Result<()> {
        let values = assign(values);
        self.0.socket().renew_in_background()?;
        self.run(method::Hold(values.into()))
    }

    /// Turns off what this client holds.
    pub fn release(&mut self) -> Result<()> {
        self.run(method::Release(Release::ALL))
    }

    /// Returns once all the lines have these values, or fails with
    /// [`Timeout`](crate::ErrorKind::Timeout).
    pub fn wait(&mut self, values: &[(&str, Value)], timeout: Option<Duration>) -> Result<()> {
        self.run(method::Wait(Wait {
            values: assign(values),
            timeout: timeout.map(Span),
            any: false,
            edge: false,
        }))
    }

    /// Subscribes to changes of `lines`, or of every line if there are none, and returns the
    /// present values. [`notice`](Self::notice) then gives every later change.
    pub fn watch(&mut self, lines: &[&str]) -> Result<Vec<(String, Value)>> {
        let first = self.0.call(method::Watch(names(lines)))?;
        Ok(first.values.0)
    }

    /// The next notification, or `None` after `timeout`.
    ///
    /// Up to 1,024 notifications that arrive during other calls are queued. Beyond that, only the
    /// latest for each name and card is kept, preceded by a [`Notice::Lost`].
    pub fn notice(&mut self, timeout: Option<Duration>) -> Result<Option<Notice>> {
        loop {
            match self.0.receive(timeout, None)? {
                Some(Incoming::Notice(notice)) => return Ok(Some(notice)),
                None if timeout.is_some() => return Ok(None),
                _ => {}
            }
        }
    }

    /// Runs `calls`, and has the daemon log `reason` with each change that they make. Only the
    /// first 200 characters are kept. The log also names this program, its parent and its systemd
    /// unit, with or without a reason.
    ///
    /// ```no_run
    /// let mut client = dio8255::Client::connect("/run/dio8255")?;
    /// client.with_reason("the tank is full", |client| client.set(&[("pump", false.into())]))?;
    /// # Ok::<(), dio8255::Error>(())
    /// ```
    pub fn with_reason<T>(&mut self, reason: &str, calls: impl FnOnce(&mut Self) -> T) -> T {
        let outer = self.0.socket().set_reason(Reason::new(reason));
        let result = calls(self);
        self.0.socket().set_reason(outer);
        result
    }

    /// Calls any method of the socket.
    pub fn call(&mut self, method: &str, params: &serde_json::Value) -> Result<serde_json::Value> {
        self.0.call_by_name(method, params)
    }

    fn run(&mut self, method: impl Method) -> Result<()> {
        self.0.call(method).map(drop)
    }
}

/// Whether `DIO8255_MOCK` is set to anything but the words that the command takes for false.
fn is_mock_selected() -> bool {
    let value = std::env::var_os("DIO8255_MOCK").unwrap_or_default();
    let words = ["", "0", "n", "no", "f", "false", "off"];
    !words.iter().any(|word| value.eq_ignore_ascii_case(word))
}

fn only_value(mut values: Values) -> Result<Value> {
    let value = values.0.pop().map(|(_, value)| value);
    value.ok_or_else(|| error!(DaemonLost, "the daemon sent no value"; "restart it"))
}

fn names(names: &[&str]) -> Names {
    let names = names.iter().map(|&name| name.to_owned()).collect();
    Names { names }
}

fn assign(values: &[(&str, Value)]) -> Values {
    let owned = |(name, value): &(&str, Value)| ((*name).to_owned(), value.clone());
    values.iter().map(owned).collect()
}
