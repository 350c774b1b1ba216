//! TLS settings for the broker, from PEM files.

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use rumqttc::{TlsConfiguration, TlsError, Transport};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};

use crate::error::{Error, Result, bail, error};

/// Trusts the authorities in `ca`, or else the system's. `identity` is a certificate and its key.
pub(crate) fn configure(ca: Option<&Path>, identity: Option<(&Path, &Path)>) -> Result<Transport> {
    let settings = settings(ca, identity)?;
    Ok(Transport::Tls(TlsConfiguration::Rustls(settings)))
}

/// Why a connection failed, if TLS is the cause.
pub(super) fn explain(error: &(dyn std::error::Error + 'static)) -> Option<String> {
    let why: &TlsError = error.source()?.downcast_ref()?;
    Some(format!("{why}; check --ca-file and the broker's name"))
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
