//! Chooses the config that a command's options refer to, and reads it.

use std::fs::{File, OpenOptions};
use std::io::{self, ErrorKind, Read};
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use nix::poll::{PollFd, PollFlags, poll};

use crate::card::{Backend, Spec};
use crate::config::{self, Config, DEFAULT_PATH, Source};
use crate::error::{Result, bail, error};

/// Naming this as the file means that there is none, not even the default one.
const NO_FILE: &str = "/dev/null";

/// How many milliseconds [`read_again`] waits for more from a pipe.
const PIPE_TIMEOUT_MS: u16 = 500;

/// What the options say about the configuration.
#[derive(Clone, Debug, Default)]
pub(crate) struct ConfigOptions {
    pub file: Option<PathBuf>,
    pub card: Option<String>,
    pub backend: Option<Backend>,
    pub mock: bool,
    /// Set by `reinit --force`: this choice may replace a different active config file.
    pub take_over: bool,
}

impl ConfigOptions {
    /// The file that the options name, by the path that the state file would store.
    pub(crate) fn named_file(&self) -> Result<Option<Source>> {
        let Some(path) = self.file.as_deref().filter(|p| *p != Path::new(NO_FILE)) else {
            return Ok(None);
        };
        // Do not resolve the last component. A symlink that is pointed at a new version counts as
        // the same config file with new contents.
        let absolute = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
        let folder = absolute.parent().and_then(|dir| dir.canonicalize().ok());
        let absolute = match (folder, absolute.file_name()) {
            (Some(folder), Some(name)) => folder.join(name),
            _ => absolute,
        };
        match absolute.into_os_string().into_string() {
            Ok(path) => Ok(Some(Source::File(path))),
            Err(path) => bail!(Config, "the path {path:?} is not UTF-8"; "rename the file"),
        }
    }

    /// The file that the options name, by a path that another process can open.
    pub(crate) fn absolute_file(&self) -> Result<Option<String>> {
        Ok(match self.named_file()? {
            Some(Source::File(path)) => Some(path),
            _ => self.file.as_ref().map(|_| NO_FILE.to_owned()),
        })
    }

    /// Refuses options that refer to something other than the active config, which is given as its
    /// file and its cards (`MODEL@ADDRESS`).
    pub(crate) fn agree(&self, file: Option<&str>, cards: &[String]) -> Result<()> {
        let other = match (&self.card, self.named_file()?) {
            (Some(card), _) if has_card(cards, &Spec::parse(card)?) => return Ok(()),
            (Some(card), _) => Source::Card(card.clone()),
            (None, Some(Source::File(named))) if file.is_some_and(|f| same(f, &named)) => {
                return Ok(());
            }
            (None, Some(named)) => named,
            (None, None) => return Ok(()),
        };
        let cards = || format!("{} with no file", cards.join(", "));
        let owner = file.map_or_else(cards, |f| Source::File(f.into()).to_string());
        bail!(
            Owned,
            "this run directory belongs to {owner}, and not to {other}";
            "leave that option out, name another --run-dir for other cards, or stop any daemon and \
             hand over with `reinit --force`"
        )
    }

    /// Whether the options select the mock's built-in config, if the active config is ignored.
    pub(crate) fn is_built_in(&self) -> bool {
        let no_file = match &self.file {
            Some(file) => file == Path::new(NO_FILE),
            None => !Path::new(DEFAULT_PATH).exists(),
        };
        self.mock && self.card.is_none() && no_file
    }

    /// The config source to apply, given the active config.
    pub(crate) fn source(&self, active: Option<&Config>) -> Result<Source> {
        let default = Source::File(DEFAULT_PATH.into());
        let default_exists = || self.file.is_none() && Path::new(DEFAULT_PATH).exists();
        let no_file = self.card.is_none() && self.file.as_deref() == Some(Path::new(NO_FILE));
        if let Some(config) = active.filter(|_| !(self.take_over && no_file)) {
            let cards = addresses(config);
            let agreed = self.agree(config.file(), &cards);
            match (&config.source, agreed) {
                (Source::File(_), Ok(())) => return Ok(config.source.clone()),
                // A config file may replace `--card` or the built-in config, like any other config
                // change.
                (source, Err(other))
                    if !self.take_over
                        && (matches!(source, Source::File(_)) || self.named_file()?.is_none()) =>
                {
                    return Err(other);
                }
                (_, Ok(())) if self.named_file()?.is_none() && !default_exists() => {
                    return Ok(config.source.clone());
                }
                _ => {}
            }
        }
        let file = self
            .named_file()?
            .or_else(|| default_exists().then(|| default.clone()));
        match (&self.card, file) {
            // If the config file has this card, use the file, so that its rules apply.
            (Some(card), Some(file)) if claims(&load(file.clone())?, card)? => Ok(file),
            (Some(card), _) => Ok(Source::Card(card.clone())),
            (None, Some(file)) => Ok(file),
            (None, None) if self.mock => Ok(Source::BuiltIn),
            (None, None) if self.file.is_some() => {
                bail!(Config, "there is no configuration"; "use --config, --card or --mock")
            }
            (None, None) => bail!(
                Config,
                "{default} does not exist";
                "write it with `dio8255 init`, name another with --config, or try --mock"
            ),
        }
    }
}

fn same(one: &str, other: &str) -> bool {
    let real = |path| Path::new(path).canonicalize().ok();
    one == other || real(one).is_some_and(|one| Some(one) == real(other))
}

fn addresses(config: &Config) -> Vec<String> {
    config.cards.iter().map(|card| card.label()).collect()
}

/// Whether `--card` names one of these cards. A PCI card may lack its address on either side.
fn has_card(cards: &[String], spec: &Spec) -> bool {
    let address = spec.address().map(|address| address.to_string());
    cards.iter().any(|card| match card.split_once('@') {
        Some((model, at)) => model == spec.model() && address.as_ref().is_none_or(|a| a == at),
        None => card == spec.model(),
    })
}

/// Whether a config file has the card that `--card` names. Another model at that address is an
/// error.
fn claims(config: &Config, card: &str) -> Result<bool> {
    let spec = Spec::parse(card)?;
    if has_card(&addresses(config), &spec) {
        return Ok(true);
    }
    match config.cards.iter().find(|c| c.spec.conflicts_with(&spec)) {
        Some(card) => bail!(
            Owned,
            "{} has card {} at that address", config.source, card.name;
            "leave out --card"
        ),
        None => Ok(false),
    }
}

/// The text of a source.
fn read(source: &Source) -> Result<String> {
    read_with(source, |path| File::open(path))
}

/// Like [`read`], for when outputs may be on: it does not wait forever on a pipe or a terminal.
pub(crate) fn read_again(source: &Source) -> Result<String> {
    let mut options = OpenOptions::new();
    options.read(true).custom_flags(libc::O_NONBLOCK);
    read_with(source, |path| options.open(path).map(Impatient))
}

/// A file whose reads time out when no data arrives.
struct Impatient(File);

impl Read for Impatient {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match poll(
            &mut [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)],
            PIPE_TIMEOUT_MS,
        )? {
            0 => Err(io::Error::other(
                "it is a pipe or a device, with nothing to read",
            )),
            _ => self.0.read(buffer),
        }
    }
}

fn read_with<R: Read>(source: &Source, open: impl FnOnce(&str) -> io::Result<R>) -> Result<String> {
    let path = match source {
        Source::File(path) => path,
        Source::Card(_) => return Ok(String::new()),
        Source::BuiltIn => return Ok(Config::built_in_text()),
    };
    let mut bytes = Vec::with_capacity(8192);
    let limit = config::MAX_BYTES as u64 + 1;
    let read = open(path).and_then(|file| file.take(limit).read_to_end(&mut bytes));
    read.map_err(|cause| match cause.kind() {
        ErrorKind::NotFound => error!(
            Config,
            "{source} does not exist";
            "write it with `dio8255 init`, or name another with --config"
        ),
        ErrorKind::PermissionDenied => error!(
            Permission,
            "no permission to read {source}";
            "make it readable, or run as root"
        ),
        _ => error!(Config, "cannot read {source}: {cause}"; "name a config file"),
    })?;
    config::decode(source, &bytes)
}

/// Reads and checks a configuration.
pub(crate) fn load(source: Source) -> Result<Config> {
    let text = read(&source)?;
    Config::parse(source, text)
}
