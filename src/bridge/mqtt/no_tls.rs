//! Stands in for `tls.rs` on processors without SSE2, for which its ciphers cannot be built.

use std::io::{self, Write};
use std::net::TcpStream;
use std::path::Path;

use crate::error::{Result, bail};

pub(crate) enum Tls {}

pub(super) enum Cipher {}

pub(crate) fn configure(_ca: Option<&Path>, _identity: Option<(&Path, &Path)>) -> Result<Tls> {
    bail!(
        Unsupported,
        "this build is for processors without SSE2, and so has no TLS; connect in the clear to a \
         broker or a TLS tunnel on this PC, and let that encrypt"
    )
}

impl Tls {
    pub(super) fn handshake(&self, _host: &str, _stream: &mut TcpStream) -> io::Result<Cipher> {
        match *self {}
    }
}

impl Cipher {
    pub(super) fn encrypt(&mut self, _plain: &[u8], _out: &mut impl Write) -> io::Result<()> {
        match *self {}
    }

    pub(super) fn decrypt(&mut self, _records: &[u8], _out: &mut impl Write) -> io::Result<()> {
        match *self {}
    }
}
