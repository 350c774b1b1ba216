//! A service uses its own options, and applies a changed config file only when asked to. Without a
//! service, each command has its own options, and the config file is read again for each. So the
//! engine remembers each command's options and config status, and uses them while it runs that
//! command's requests.

use std::collections::BTreeMap;
use std::sync::mpsc::Receiver;
use std::time::Duration;

use super::config_loader::{self, FileReading, LoadRequest};
use super::opening::{FileUse, Opening, TURN_OFF_FILE_TIMEOUT};
use super::peers::{PeerId, ReplyTo};
use super::router::Engine;
use super::state_store::ConfigStatus;
use super::writes::only_turns_off;
use crate::control::plant::{Plant, Role, Who};
use crate::control::store::{ConfigOptions, DaemonKind, Lock, RunDir, StateFile};
use crate::error::{Result, bail};
use crate::rpc::protocol::internal::{Message, OPEN_ID, Open, Opened};
use crate::rpc::protocol::request::Identify;
use crate::rpc::protocol::wire::Id;
use crate::rpc::protocol::{Access, Reason, Request};
use crate::time::{Timestamp, monotonic};

/// The client that has started this engine.
const FIRST: PeerId = 0;

/// One command's options, and the result of reading its config file.
struct Command {
    choice: ConfigOptions,
    file: Option<FileReading>,
    config_status: ConfigStatus,
    has_written: bool,
}

/// A command that waits for a temporary daemon to read its config file.
struct OpeningCommand {
    reply_to: ReplyTo,
    choice: ConfigOptions,
    reading: Receiver<FileReading>,
    /// On the real monotonic clock.
    deadline: Timestamp,
}

/// The commands that this engine serves, and those that still wait for their config files.
#[derive(Default)]
pub(super) struct Commands {
    open: BTreeMap<PeerId, Command>,
    opening: Vec<OpeningCommand>,
}

impl Commands {
    pub(super) fn deadline(&self) -> Option<Timestamp> {
        self.opening.iter().map(|command| command.deadline).min()
    }

    pub(super) fn disconnect(&mut self, peer: PeerId) {
        self.open.remove(&peer);
        self.opening.retain(|command| command.reply_to.peer != peer);
    }
}

/// Runs `work` on an engine in this process, under the lock. Returns `None` if a daemon has the
/// cards. `is_turn_off` says whether a lock holder that is not responding may be killed.
pub(crate) fn run_alone<T>(
    dir: &RunDir,
    choice: &ConfigOptions,
    file: FileUse,
    lock: &Lock,
    is_turn_off: impl Fn() -> bool,
    work: impl FnOnce(&mut Engine) -> T,
) -> Result<Option<T>> {
    let (mut work, mut found_daemon) = (Some(work), false);
    while !found_daemon {
        let opening = Opening::read(dir, choice, file);
        let ran = lock.access(&is_turn_off, || {
            found_daemon = lock.daemon().is_some();
            if found_daemon {
                return Ok(None);
            }
            let Some(mut engine) = Engine::open(opening, None)? else {
                return Ok(None);
            };
            engine.start()?;
            let result = work.take().map(|work| work(&mut engine));
            // VFIO and Comedi give a card to one process at a time, and a daemon may be waiting.
            engine.controller.cards.close_all();
            Ok(result.map(|result| (engine, result)))
        })?;
        if let Some((mut engine, result)) = ran {
            engine.end();
            return Ok(Some(result));
        }
    }
    Ok(None)
}

/// Whether a request only turns outputs off, according to the active config. It needs no lock.
pub(crate) fn is_turn_off(dir: &RunDir, request: &Request) -> bool {
    match request {
        Request::Safe(_) | Request::Release(_) => true,
        Request::Set(_) | Request::Toggle(_) | Request::Bsr(_) => {
            let state = StateFile::peek(dir).ok().flatten();
            state.is_some_and(|state| only_turns_off(&Plant::new(state, Role::Reader), request))
        }
        _ => false,
    }
}

impl Engine {
    /// Runs this process's own requests, and returns the lines that a daemon would have sent it.
    /// A request that has to wait is handed over to a daemon.
    pub(crate) fn run_command(
        &mut self,
        requests: Vec<(u64, Request)>,
        identity: Option<&Identify>,
        reason: Option<&Reason>,
    ) -> (Opened, Vec<u8>) {
        let who = Who::new(nix::unistd::getuid().as_raw(), std::process::id());
        let peer = self.peers.add(who, Access::Write);
        if let Some(identity) = identity {
            self.peers.identify(peer, identity);
        }
        let opened = self.open_command(peer, self.choice.clone(), self.file.clone());
        for (id, request) in requests {
            let mut reply_to = ReplyTo::new(peer, Id::Number(id));
            reply_to.reason = reason.filter(|_| request.is_users_change()).cloned();
            self.handle(reply_to, request);
        }
        if self.owes_reply(peer) {
            self.hand_over();
        }
        let output = self.output(peer).map(std::mem::take);
        (opened, output.unwrap_or_default())
    }

    /// Admits the command that started this temporary daemon. The daemon has that command's
    /// options, and has already read its config file.
    pub(crate) fn open_first_command(&mut self) {
        if self.peers.ids().any(|peer| peer == FIRST) {
            let opened = self.open_command(FIRST, self.choice.clone(), self.file.clone());
            let reply_to = ReplyTo::new(FIRST, Id::Number(OPEN_ID));
            self.peers.reply(&reply_to, Ok(opened));
            self.flush_writes();
        }
    }

    /// Starts to read the config file of any later command.
    pub(super) fn begin_open(&mut self, reply_to: &ReplyTo, params: &Open) -> Result<()> {
        if self.kind != Some(DaemonKind::Temporary) {
            bail!(Usage, "this method is for temporary daemons only");
        }
        let choice = ConfigOptions {
            file: params.file.clone().map(Into::into),
            card: params.card.clone(),
            take_over: params.take_over,
            ..self.choice.clone()
        };
        let (controller, wake) = (&self.controller, self.loader.done()?.clone());
        let mut load_request =
            LoadRequest::new(&choice, controller.state_store.dir(), controller.state());
        // Another config must not replace one that commands are using, even before any write.
        load_request.running |= !self.commands.open.is_empty();
        let timeout: Duration = if params.hurry {
            TURN_OFF_FILE_TIMEOUT
        } else {
            config_loader::TIMEOUT
        };
        self.commands.opening.push(OpeningCommand {
            reply_to: reply_to.clone(),
            choice,
            reading: load_request.read_on_a_thread(true, move || _ = wake.write(1))?,
            deadline: monotonic() + timeout,
        });
        Ok(())
    }

    /// Admits the commands whose config files have been read, or have taken too long to read.
    pub(super) fn finish_opens(&mut self) {
        let now = monotonic();
        for command in std::mem::take(&mut self.commands.opening) {
            let file = match command.reading.try_recv() {
                Ok(file) => file,
                Err(_) if command.deadline <= now => FileReading::too_slow(&self.config().source),
                Err(_) => {
                    self.commands.opening.push(command);
                    continue;
                }
            };
            let opened = self.open_command(command.reply_to.peer, command.choice, Some(file));
            self.peers.reply(&command.reply_to, Ok(opened));
            self.make_due_writes();
        }
    }

    /// Applies a command's config file. If that cannot be done, the active config still serves
    /// reads and turn-offs. If the options name other cards, only `safe` and `reinit` may run.
    pub(super) fn open_command(
        &mut self,
        peer: PeerId,
        choice: ConfigOptions,
        file: Option<FileReading>,
    ) -> Opened {
        let mut config_status = ConfigStatus::Active;
        if let Some(file) = file.clone()
            && let Err(why) = file
                .config
                .and_then(|config| self.apply_config(config, None))
        {
            config_status = match file.same_source {
                true => ConfigStatus::Outdated(why),
                false => ConfigStatus::OtherCards(why),
            };
        }
        self.restore_totals(file.clone());
        let opened = Opened {
            config_error: config_status.config_error().map(ToString::to_string),
            monotonic_ns: self.controller.now().nanos(),
        };
        let command = Command {
            choice,
            file,
            config_status,
            has_written: false,
        };
        self.commands.open.insert(peer, command);
        opened
    }

    /// Switches to this client's options, if the client is a command.
    pub(super) fn use_options_of(&mut self, peer: PeerId, request: &Request) {
        if let Some(command) = self.commands.open.get_mut(&peer) {
            command.has_written |= !request.only_reads();
            (self.choice, self.file) = (command.choice.clone(), command.file.clone());
            if !self.controller.state_store.is_unreadable() {
                self.controller
                    .state_store
                    .set_config_status(command.config_status.clone());
            }
        }
    }

    pub(crate) fn tell_commands(&mut self, message: &Message) {
        for &peer in self.commands.open.keys() {
            self.peers.notify(peer, message);
        }
    }

    /// Forwards a log line to `cause`, the command whose request caused it. A line with no such
    /// cause goes to the commands that write and, if it is a warning, also to those that only read.
    pub(crate) fn forward_log(&mut self, level: log::Level, text: String, cause: Option<PeerId>) {
        let is_warning = level <= log::Level::Warn;
        let level = level.to_string();
        let message = Message::Log { level, text };
        for (&peer, command) in &self.commands.open {
            let is_concerned = cause.map_or(is_warning || command.has_written, |it| it == peer);
            if is_concerned && !self.peers.is_congested(peer) {
                self.peers.notify(peer, &message);
            }
        }
    }
}
