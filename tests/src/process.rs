//! Child processes that end with their test.

use std::{
    env, fs,
    net::SocketAddr,
    os::{linux::net::SocketAddrExt, unix::net},
    path::PathBuf,
    process::{Child, Command, ExitStatus, Stdio},
    time::Duration,
};

use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::NamedTempFile;
use tokio::net::TcpStream;

use crate::{until, until_some};

/// Its stdout and stderr go to one file, which is shown if the test fails.
pub struct Process {
    child: Child,
    output: NamedTempFile,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let output = tempfile::Builder::new().append(true).tempfile().unwrap();
        let file = || output.as_file().try_clone().unwrap();
        let child = command.stdin(Stdio::null()).stdout(file()).stderr(file()).spawn();
        Self { child: child.unwrap_or_else(|error| panic!("{command:?}: {error}")), output }
    }

    /// Spawns a server, and waits for it to listen on `address`.
    pub async fn listening(command: &mut Command, address: SocketAddr) -> Self {
        let mut process = Self::spawn(command);
        until("the server listens", async || {
            assert!(process.is_running(), "{command:?} has exited");
            TcpStream::connect(address).await.is_ok()
        })
        .await;
        process
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill(self.id(), signal);
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub async fn exit(&mut self) -> ExitStatus {
        until_some("the process exits", async || self.child.try_wait().unwrap()).await
    }

    pub fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.output.path()).unwrap()).into_owned()
    }

    /// The time that its threads have spent on a core.
    pub fn cpu(&self) -> Duration {
        let threads = fs::read_dir(format!("/proc/{}/task", self.id())).unwrap();
        let stats =
            threads.filter_map(|it| fs::read_to_string(it.ok()?.path().join("schedstat")).ok());
        stats
            .map(|stat| Duration::from_nanos(stat.split(' ').next().unwrap().parse().unwrap()))
            .sum()
    }

    pub async fn says(&self, text: &str) {
        until(&format!("the log has {text:?}"), async || self.output().contains(text)).await;
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("--- output of process {} ---\n{}", self.id(), self.output());
        }
    }
}

pub fn kill(id: u32, signal: Signal) {
    kill_process(Pid::from_raw(id.cast_signed()).unwrap(), signal).unwrap();
}

/// A zombie is not running.
pub fn is_running(id: u32) -> bool {
    fs::read_to_string(format!("/proc/{id}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

/// A program of this workspace, from the same build as the caller.
pub fn binary(name: &str) -> PathBuf {
    let own = env::current_exe().unwrap();
    let found = own.ancestors().skip(1).take(2).map(|it| it.join(name)).find(|it| it.is_file());
    found.unwrap_or_else(|| panic!("{name} is not built; use cargo's --workspace"))
}

/// A program from outside. Without it a test says that it is skipped, or fails in CI.
pub fn installed(name: &str) -> Option<PathBuf> {
    let found = which::which(name).or_else(|_| which::which(format!("/usr/sbin/{name}"))).ok();
    if found.is_none() {
        assert!(env::var_os("TIDEGATE_REQUIRE_TOOLS").is_none(), "{name} is not installed");
        // Unlike `eprintln!`, this is not captured.
        _ = std::io::Write::write_all(
            &mut std::io::stderr(),
            format!("SKIPPED: needs {name}\n").as_bytes(),
        );
    }
    found
}

/// A loopback port that neither the kernel, a replica nor another test will take.
pub fn free_address() -> SocketAddr {
    static CLAIMS: Mutex<Vec<net::UnixDatagram>> = Mutex::new(Vec::new());
    loop {
        let address = SocketAddr::from(([127, 0, 0, 1], rand::random_range(12_000..20_000)));
        let name = net::SocketAddr::from_abstract_name(format!("tidegate-test-{address}")).unwrap();
        if let Ok(claim) = net::UnixDatagram::bind_addr(&name)
            && std::net::TcpStream::connect(address).is_err()
        {
            CLAIMS.lock().push(claim);
            return address;
        }
    }
}
