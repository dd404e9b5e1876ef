//! `state.json`.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{self, Write},
    path::Path,
    sync::Arc,
};

use anyhow::{Context, ensure};
use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};
use tidegate_policy::{Scaler, Second, split::Weights};
use tracing::warn;
use xxhash_rust::xxh64::xxh64;

use super::{Heirloom, Legacy};

/// A change that an older release would misread needs a new version, and a migration from this one.
const VERSION: u64 = 1;
const NAME: &str = "state.json";

#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub(super) struct Snapshot {
    pub(super) saved_at: Second,
    /// `None` for a service that is at rest at zero.
    pub(super) services: BTreeMap<Arc<str>, Option<Scaler>>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(super) splits: BTreeMap<Arc<str>, Weights>,
}

/// The checksum lets the policies rely on what they have stored.
#[derive(Deserialize, Serialize)]
struct Envelope<'a> {
    version: u64,
    xxh64: String,
    #[serde(borrow)]
    state: &'a RawValue,
}

#[derive(Deserialize)]
struct Versioned {
    version: u64,
}

impl Snapshot {
    /// A file that cannot be used is renamed.
    pub(super) fn read(folder: &Path) -> io::Result<Option<Self>> {
        let path = folder.join(NAME);
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            read => read?,
        };
        Self::parse(&bytes).map(Some).or_else(|flaw| {
            let mut names = (1..).map(|number| folder.join(format!("{NAME}.aside-{number}")));
            let aside = names.find(|name| !name.exists()).unwrap_or_default();
            fs::rename(&path, &aside)?;
            warn!(
                "{} is kept aside as {}, and counts hold: {flaw:#}",
                path.display(),
                aside.display()
            );
            Ok(None)
        })
    }

    fn parse(bytes: &[u8]) -> anyhow::Result<Self> {
        let Versioned { version } = serde_json::from_slice(bytes).context("it is corrupt")?;
        ensure!(version <= VERSION, "it has version {version}, from a newer release");
        let Envelope { xxh64, state, .. } =
            serde_json::from_slice(bytes).context("it is corrupt")?;
        ensure!(xxh64 == checksum(state), "it is corrupt: its checksum is wrong");
        serde_json::from_str(state.get()).context("it is corrupt")
    }

    /// A crash leaves either the old file or the new one.
    pub(super) fn write(&self, folder: &Path) -> io::Result<()> {
        let (state, draft) = (to_raw_value(self)?, folder.join(format!("{NAME}.new")));
        let envelope = Envelope { version: VERSION, xxh64: checksum(&state), state: &state };
        let mut file = File::create(&draft)?;
        file.write_all(&serde_json::to_vec(&envelope)?)?;
        file.sync_all()?;
        fs::rename(draft, folder.join(NAME))?;
        File::open(folder)?.sync_all()
    }

    pub(super) fn bequeath(self, legacy: &mut Legacy) {
        let saved_at = self.saved_at;
        let heirloom = |stored: Option<Scaler>| match stored {
            Some(scaler) => Heirloom::Scaler { scaler: scaler.into(), saved_at },
            None => Heirloom::Count(0),
        };
        (legacy.saved_at, legacy.splits) = (saved_at, self.splits);
        legacy.services =
            self.services.into_iter().map(|(name, it)| (name, heirloom(it))).collect();
    }
}

fn checksum(state: &RawValue) -> String {
    format!("{:016x}", xxh64(state.get().as_bytes(), 0))
}
