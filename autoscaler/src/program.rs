//! The life of the `autoscaler` program.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use tidegate_forward::{logs, runtime::StopSignals};
use tidegate_proto::link::read_token;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tracing::info;

use crate::{Autoscaler, Config, Flags, Sidecars, bind, kubernetes, link};

/// Scales until a signal.
pub async fn run(flags: Flags) -> anyhow::Result<()> {
    logs::start(flags.log_level);
    let (mut signals, stop) = (StopSignals::catch()?, CancellationToken::new());
    let serve = async {
        match &flags.file {
            Some(file) => serve_file(file, &flags, stop.clone()).await,
            None => kubernetes::serve(&flags, stop.clone()).await,
        }
    };
    let signalled_twice = async {
        signals.next().await;
        info!("stopping");
        stop.cancel();
        signals.next().await;
    };
    tokio::select! {
        outcome = serve => outcome,
        () = signalled_twice => bail!("stopped by a second signal, without draining"),
    }
}

async fn serve_file(file: &Path, flags: &Flags, stop: CancellationToken) -> anyhow::Result<()> {
    ensure!(
        flags.link_token_file.is_some() || flags.link.ip().is_loopback(),
        "--link beyond loopback needs --link-token-file, since the routes may hold credentials"
    );
    let config = Config::load(file)?;
    let program = match find_queue_proxy(flags.queue_proxy.as_deref()) {
        Err(_) if !config.needs_sidecars() => "queue-proxy".into(),
        found => found?,
    };
    let token = flags.link_token_file.as_deref().map(read_token).transpose()?;
    let links = bind(flags.link).context("--link")?;
    let autoscaler =
        Autoscaler::new(config, Sidecars::program(program, flags.sidecar_flag.clone()))?;
    autoscaler.handle().serve_metrics(flags.metrics)?;
    info!(
        "activators link to {}; admin API on {}",
        links.local_addr()?,
        autoscaler.admin_address()?
    );
    let token = token.map(|token| watch::channel(Some(token)).1);
    tokio::spawn(link::accept(links, token, autoscaler.handle().0));
    autoscaler.run(stop).await;
    Ok(())
}

fn find_queue_proxy(given: Option<&Path>) -> anyhow::Result<PathBuf> {
    if let Some(path) = given {
        return which::which(path).ok().with_context(|| format!("cannot run {}", path.display()));
    }
    let beside = std::env::current_exe()?.with_file_name("queue-proxy");
    let found = which::which(beside).or_else(|_| which::which("queue-proxy"));
    found.ok().context("cannot find queue-proxy beside this program or on PATH; see --queue-proxy")
}
