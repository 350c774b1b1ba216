//! Delivers a mock card's interrupt as a byte in a pipe, written by whichever process moved the
//! pin.

use std::{
    fs::{File, OpenOptions},
    io::{self, Write},
    os::unix::fs::{FileTypeExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use nix::{
    errno::Errno,
    fcntl::OFlag,
    sys::stat::Mode,
    unistd::{mkfifo, pipe2},
};

use crate::error::{Error, Result};
use crate::sys::file::inherit_owner_at;

/// How the mock wakes a process that is waiting for an interrupt.
#[derive(Debug)]
pub(super) enum Bell {
    /// A FIFO for each card, in this directory.
    Fifos(PathBuf),
    /// The one card of a private world.
    Pipe { reader: File, writer: File },
}

impl Bell {
    pub(super) fn pipe() -> Result<Self> {
        let (reader, writer) = pipe2(OFlag::O_NONBLOCK | OFlag::O_CLOEXEC)
            .map_err(|errno| Error::io("make the mock's interrupt", errno))?;
        Ok(Self::Pipe {
            reader: reader.into(),
            writer: writer.into(),
        })
    }

    /// Signals the interrupt. A failure only loses an edge, which a listener must expect from a
    /// real card too.
    pub(super) fn ring(&self, card: usize) {
        let _ = match self {
            Self::Fifos(dir) => {
                open_fifo(&fifo_path(dir, card)).and_then(|mut fifo| fifo.write(&[1]))
            }
            Self::Pipe { writer, .. } => (&*writer).write(&[1]),
        };
    }

    pub(super) fn listen(&self, card: usize) -> io::Result<File> {
        let path = match self {
            Self::Fifos(dir) => fifo_path(dir, card),
            Self::Pipe { reader, .. } => return reader.try_clone(),
        };
        let made = mkfifo(&path, Mode::from_bits_truncate(0o660));
        if made != Err(Errno::EEXIST) {
            made?;
        }
        let fifo = open_fifo(&path)?;
        if made.is_ok() {
            inherit_owner_at(&fifo, &path)?;
        }
        Ok(fifo)
    }
}

fn fifo_path(dir: &Path, card: usize) -> PathBuf {
    dir.join(format!("irq{card}"))
}

/// Opens both ends, so that a reader never sees a hang-up and a writer never gets SIGPIPE.
fn open_fifo(path: &Path) -> io::Result<File> {
    let flags = libc::O_NONBLOCK | libc::O_NOFOLLOW | libc::O_NOCTTY;
    let fifo = OpenOptions::new()
        .read(true)
        .write(true)
        .custom_flags(flags)
        .open(path)?;
    if !fifo.metadata()?.file_type().is_fifo() {
        return Err(io::Error::other(format!(
            "{path:?} is not a FIFO; remove it"
        )));
    }
    Ok(fifo)
}
