//! A preStop hook for a container that has one of its own, and so cannot be given the sidecar's.

use std::{
    ffi::OsString, fs, net::SocketAddr, os::unix::process::CommandExt, path::PathBuf,
    process::Command, time::Duration,
};

use anyhow::{Context, anyhow};
use bytes::Bytes;
use tidegate_forward::{Timeouts, Upstream};
use tidegate_proto::port::parse_address;
use tokio::time::{Instant, sleep};

use crate::readiness;

/// What injected pods run besides the sidecar itself.
#[derive(Debug, clap::Subcommand)]
pub(crate) enum Helper {
    /// Copy this program to where another container can run it
    #[command(hide = true)]
    Install { path: PathBuf },
    /// Wait for a sidecar's drain, and then run a container's own hook
    #[command(hide = true)]
    PreStop {
        #[arg(long, value_parser = parse_address)]
        admin: SocketAddr,
        #[arg(long, value_name = "SECONDS", default_value_t = 0)]
        sleep: u64,
        /// A request to make, written as a Kubernetes probe
        #[arg(long, value_name = "JSON", default_value = "")]
        call: String,
        #[arg(last = true)]
        command: Vec<OsString>,
    },
}

impl Helper {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Install { path } => {
                let copied = fs::copy(std::env::current_exe()?, &path);
                copied.map(drop).with_context(|| format!("cannot write {}", path.display()))
            }
            Self::PreStop { admin, sleep: seconds, call, command } => {
                wait_for_drain(admin).await?;
                sleep(Duration::from_secs(seconds)).await;
                for request in readiness::parse(&call, false)? {
                    request.attempt().await?;
                }
                let Some((program, arguments)) = command.split_first() else { return Ok(()) };
                let error = Command::new(program).args(arguments).exec();
                Err(anyhow!("cannot run {}: {error}", program.display()))
            }
        }
    }
}

/// The kubelet limits this wait, to the pod's grace period.
async fn wait_for_drain(admin: SocketAddr) -> http::Result<()> {
    let request = http::Request::get(format!("http://{admin}/wait-for-drain")).body(Bytes::new())?;
    // A sidecar that does not answer has no request left to finish.
    _ = Upstream::app(admin).send(&request.into(), &Timeouts::default(), Instant::now()).await;
    Ok(())
}
