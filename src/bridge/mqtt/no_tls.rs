//! Stands in for `tls.rs` on processors without SSE2, for which its ciphers cannot be built.

use std::path::Path;

use rumqttc::Transport;

use crate::error::{Result, bail};

pub(crate) fn configure(
    _ca: Option<&Path>,
    _identity: Option<(&Path, &Path)>,
) -> Result<Transport> {
    bail!(
        Unsupported,
        "this build is for processors without SSE2, and so has no TLS; connect in the clear to a \
         broker or a TLS tunnel on this PC, and let that encrypt"
    )
}

pub(super) fn explain(_error: &(dyn std::error::Error + 'static)) -> Option<String> {
    None
}
