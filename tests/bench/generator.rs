//! Load from wrk and h2load.

use std::{net::SocketAddr, process::Command};

use tidegate_tests::{Process, installed};

#[derive(Clone, Copy)]
pub(crate) struct Workload {
    pub(crate) path: &'static str,
    pub(crate) connections: u32,
    /// The proxy's limit on requests to the origin.
    pub(crate) limit: u32,
    pub(crate) http2: bool,
    pub(crate) reconnects: bool,
}

/// The limit is on, but never reached.
pub(crate) const SMALL: Workload =
    Workload { path: "/small", connections: 64, limit: 1000, http2: false, reconnects: false };

/// Runs `program` on `cores`, in the syntax of taskset.
pub(crate) fn pinned(cores: &str, program: impl AsRef<std::ffi::OsStr>) -> Command {
    let mut command = Command::new("taskset");
    command.args(["-c", cores]).arg(program);
    command
}

pub(crate) fn tool(name: &str) -> std::path::PathBuf {
    installed(name).unwrap_or_else(|| panic!("{name} is not installed"))
}

impl Workload {
    /// Sends load from core 0, and returns the number of requests. Any failure ends the benchmark.
    pub(crate) async fn send(&self, address: SocketAddr, seconds: u64) -> f64 {
        let mut command = pinned("0", tool(if self.http2 { "h2load" } else { "wrk" }));
        match self.http2 {
            true => command.args([
                format!("-D{seconds}"),
                "-c4".into(),
                format!("-m{}", self.connections / 4),
            ]),
            false => command.args([
                format!("-d{seconds}s"),
                "-t1".into(),
                format!("-c{}", self.connections),
            ]),
        };
        if self.reconnects {
            command.args(["-H", "Connection: close"]);
        }
        let mut generator = Process::spawn(command.arg(format!("http://{address}{}", self.path)));
        tokio::time::sleep(std::time::Duration::from_secs(seconds)).await;
        assert!(generator.exit().await.success());

        let output = generator.output();
        let number_before =
            |marker| output.split_once(marker)?.0.split_whitespace().last()?.parse().ok();
        let is_clean = match self.http2 {
            true => output.contains(" 0 failed, 0 errored"),
            false => !output.contains("Non-2xx") && !output.contains("Socket errors"),
        };
        assert!(is_clean, "some requests failed");
        number_before(if self.http2 { " succeeded" } else { " requests in" }).unwrap()
    }
}
