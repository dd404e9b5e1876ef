//! The certificates that a connector accepts.

use std::path::PathBuf;

use anyhow::Context;
use rustls::ClientConfig;

use crate::config::{Fault, Fields};

/// Those of `ca-file`, or else the machine's.
#[derive(Clone)]
pub(crate) struct Trust(pub(crate) Option<PathBuf>);

impl Trust {
    pub(crate) fn parse(fields: &mut Fields<'_>) -> Result<Self, Fault> {
        let trust = Self(fields.file("ca-file")?);
        if trust.0.is_some() {
            trust.client().map_err(|error| fields.refusal("ca-file", format!("{error:#}")))?;
        }
        Ok(trust)
    }

    pub(crate) fn client(&self) -> anyhow::Result<ClientConfig> {
        let pem = self
            .0
            .as_ref()
            .map(|path| std::fs::read(path).with_context(|| path.display().to_string()));
        tidegate_forward::trust::client(pem.transpose()?.as_deref())
            .context("`ca-file` cannot be used")
    }
}
