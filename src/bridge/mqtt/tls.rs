//! TLS for the broker's connection, set up from PEM files.

use std::fmt::Display;
use std::io::{self, Write};
use std::net::TcpStream;
use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{ClientConfig, ClientConnection, RootCertStore};

use crate::error::{Error, Result, bail, error};

/// The certificate authorities that the bridge trusts, and its own certificate if it has one.
pub(crate) struct Tls(Arc<ClientConfig>);

/// Trusts the authorities in `ca`, or else the system's. `identity` is a certificate and its key.
pub(crate) fn configure(ca: Option<&Path>, identity: Option<(&Path, &Path)>) -> Result<Tls> {
    settings(ca, identity).map(Tls)
}

impl Tls {
    pub(super) fn handshake(&self, host: &str, stream: &mut TcpStream) -> io::Result<Cipher> {
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        let mut state = ClientConnection::new(self.0.clone(), name).map_err(io::Error::other)?;
        while state.is_handshaking() || state.wants_write() {
            state.complete_io(stream)?;
        }
        Ok(Cipher(state))
    }
}

/// One connection's encryption. rustls's own stream would read nothing more after a failed write.
pub(super) struct Cipher(ClientConnection);

impl Cipher {
    pub(super) fn encrypt(&mut self, plain: &[u8], out: &mut impl Write) -> io::Result<()> {
        self.0.writer().write_all(plain)?;
        while self.0.wants_write() {
            self.0.write_tls(out)?;
        }
        Ok(())
    }

    /// Decrypts the valid TLS records, even if an alert or a damaged record follows them.
    pub(super) fn decrypt(&mut self, mut records: &[u8], out: &mut impl Write) -> io::Result<()> {
        while !records.is_empty() {
            self.0.read_tls(&mut records)?;
            let progress = self.0.process_new_packets();
            // It fails when it has read all that there is for now.
            let _ = io::copy(&mut self.0.reader(), out);
            if progress.map_err(io::Error::other)?.peer_has_closed() {
                return Err(io::ErrorKind::ConnectionReset.into());
            }
        }
        Ok(())
    }
}

fn settings(ca: Option<&Path>, identity: Option<(&Path, &Path)>) -> Result<Arc<ClientConfig>> {
    let mut roots = RootCertStore::empty();
    match ca {
        Some(path) => {
            for certificate in certificates(path)? {
                roots.add(certificate).map_err(|why| unusable(path, why))?;
            }
        }
        None => _ = roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs),
    }
    if roots.is_empty() {
        bail!(
            Config,
            "the system trusts no certificate authority";
            "install ca-certificates, or give --ca-file"
        );
    }
    // Deprecated for lacking post-quantum key exchange. The other provider, aws-lc, is a far
    // larger C library to build for the small machines that hold these cards.
    #[allow(deprecated)]
    let provider = rustls::crypto::ring::default_provider();
    let builder = ClientConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()
        .map_err(|why| error!(Config, "cannot set up TLS: {why}"))?
        .with_root_certificates(roots);
    let Some((certificate, key)) = identity else {
        return Ok(builder.with_no_client_auth().into());
    };
    let secret = PrivateKeyDer::from_pem_file(key).map_err(|why| unusable(key, why))?;
    let config = builder.with_client_auth_cert(certificates(certificate)?, secret);
    config.map(Arc::new).map_err(|why| unusable(key, why))
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let read: Result<Vec<_>, _> = CertificateDer::pem_file_iter(path).and_then(Iterator::collect);
    match read {
        Ok(none) if none.is_empty() => Err(unusable(path, "it holds no certificate")),
        read => read.map_err(|why| unusable(path, why)),
    }
}

fn unusable(path: &Path, why: impl Display) -> Error {
    error!(Config, "cannot use {path:?}: {why}"; "give a readable, unencrypted PEM file")
}
