//! A child in a process group of its own, so that signals reach whatever it starts.

use std::{io, os::unix::process::ExitStatusExt, process::Stdio, sync::Arc, time::Duration};

use rustix::process::{
    Pid, Signal, WaitOptions, kill_process, kill_process_group, test_kill_process_group, waitpgid,
};
use tokio::{
    process::{Child, Command},
    time::{Instant, sleep, timeout},
};

use super::keeper::Keeper;

/// A process that is stuck in the kernel cannot be waited for.
const KILL_WAIT: Duration = Duration::from_secs(5);

/// Killed when dropped.
pub(super) struct Group {
    pub(super) leader: Child,
    id: Pid,
    is_empty: bool,
    keeper: Arc<Keeper>,
}

impl Group {
    pub(super) fn spawn(mut command: Command, keeper: &Arc<Keeper>) -> io::Result<Self> {
        keeper.ensure_running()?;
        let leader = command.stdin(Stdio::null()).process_group(0).spawn().map_err(|error| {
            let program = command.as_std().get_program().display();
            let hint =
                if error.kind() == io::ErrorKind::NotFound { "; check its #! line" } else { "" };
            io::Error::new(error.kind(), format!("cannot run {program}: {error}{hint}"))
        })?;
        let id = leader.id().and_then(|id| Pid::from_raw(id.try_into().ok()?));
        let id = id.ok_or_else(|| io::Error::other("the child has no process id"))?;
        keeper.add(id);
        Ok(Self { leader, id, is_empty: false, keeper: keeper.clone() })
    }

    /// Waits for the leader to end, and says how it did.
    pub(super) async fn ending(&mut self) -> String {
        match self.leader.wait().await {
            Ok(status) => match (status.code(), status.signal()) {
                (Some(code), _) => format!("exited with status {code}"),
                (_, signal) => format!("was killed by signal {}", signal.unwrap_or_default()),
            },
            Err(error) => format!("was lost ({error})"),
        }
    }

    /// Sends SIGTERM, and SIGKILL to whatever is left after `grace`.
    pub(super) async fn stop(mut self, grace: Duration) {
        for (signal, patience) in [(Signal::TERM, grace), (Signal::KILL, KILL_WAIT)] {
            _ = kill_process_group(self.id, signal);
            if timeout(patience, self.until_empty()).await.is_ok() {
                return;
            }
        }
    }

    /// The same, but the others get SIGTERM only once the leader has ended. A worker's children
    /// are running its jobs, and it is for the leader to wait for them.
    pub(super) async fn stop_leader_first(mut self, grace: Duration) {
        let started = Instant::now();
        if self.leader.id().is_some() {
            _ = kill_process(self.id, Signal::TERM);
            _ = timeout(grace, self.leader.wait()).await;
        }
        self.stop(grace.saturating_sub(started.elapsed())).await;
    }

    async fn until_empty(&mut self) {
        _ = self.leader.wait().await;
        loop {
            // As PID 1 of a container we inherit the leader's children, and must reap them.
            while matches!(waitpgid(self.id, WaitOptions::NOHANG), Ok(Some(_))) {}
            if test_kill_process_group(self.id).is_err() {
                self.is_empty = true;
                return;
            }
            sleep(Duration::from_millis(10)).await;
        }
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        // The id of an empty group may be given to another.
        if !self.is_empty {
            _ = kill_process_group(self.id, Signal::KILL);
        }
        self.keeper.remove(self.id);
    }
}
