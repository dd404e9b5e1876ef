//! `tidegate split`.

use std::path::PathBuf;

use anyhow::Context;
use tidegate_proto::{
    link::read_token,
    status::{BackendStatus, PATH, SPLITS_PATH, SplitChange, SplitStatus, Status},
};

use crate::{
    admin::{Admin, path_to},
    output::{print, table},
};

#[derive(clap::Args)]
pub(crate) struct Flags {
    /// The split; without it, all are shown
    name: Option<String>,
    /// New weights; the backends that are left out share the rest
    #[arg(value_name = "BACKEND=WEIGHT", value_parser = backend_and_weight)]
    weights: Vec<(String, u32)>,
    /// Send no more requests to this backend
    #[arg(long, value_name = "BACKEND", requires = "name")]
    disable: Vec<String>,
    /// Send requests to this backend again
    #[arg(long, value_name = "BACKEND", requires = "name")]
    enable: Vec<String>,
    #[command(flatten)]
    admin: Admin,
    /// A file with the `admin-token`, which a change from another machine needs
    #[arg(long, value_name = "FILE", env = "TIDEGATE_TOKEN_FILE")]
    token_file: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(crate) async fn run(flags: Flags) -> anyhow::Result<()> {
    let mut change = SplitChange::default();
    change.weights.extend(flags.weights);
    change.enabled.extend(flags.enable.into_iter().map(|name| (name, true)));
    change.enabled.extend(flags.disable.into_iter().map(|name| (name, false)));
    let splits = match flags.name {
        Some(name) if !change.weights.is_empty() || !change.enabled.is_empty() => {
            let token = flags.token_file.as_deref().map(read_token).transpose()?;
            vec![flags.admin.post(&path_to(SPLITS_PATH, &name), token, &change).await?]
        }
        name => {
            let mut splits = flags.admin.get::<Status>(PATH).await?.0.splits;
            splits.retain(|split| name.as_ref().is_none_or(|name| *name == split.name));
            if let Some(name) = name {
                splits.first().with_context(|| format!("there is no split `{name}`"))?;
            }
            splits
        }
    };
    match (flags.json, splits.is_empty()) {
        (true, _) => print(&serde_json::to_string(&splits)?),
        (_, true) => print("There are no splits."),
        _ => print(&weights(&splits)),
    }
}

pub(crate) fn weights(splits: &[SplitStatus]) -> String {
    let row = |split: &SplitStatus, backend: &BackendStatus| {
        let state = match backend {
            BackendStatus { enabled: false, .. } => "disabled",
            _ if !split.adaptive => "fixed",
            BackendStatus { weight, resting, .. } if weight < resting => "reduced",
            _ => "serving",
        };
        let [weight, resting] = [backend.weight, backend.resting].map(|it| it.to_string());
        vec![split.name.clone(), backend.name.clone(), weight, resting, state.into()]
    };
    let rows = splits.iter().flat_map(|split| split.backends.iter().map(|it| row(split, it)));
    table(["SPLIT", "BACKEND", "WEIGHT", "RESTING", "STATE"], rows, 2..=3)
}

fn backend_and_weight(text: &str) -> Result<(String, u32), &'static str> {
    let pair = text.split_once('=').and_then(|(name, weight)| {
        Some((name.to_owned(), weight.trim_end_matches('%').parse().ok()?))
    });
    pair.ok_or("expected a backend and a whole number, such as first=70")
}
