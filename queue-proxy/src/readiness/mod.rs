//! Whether the app is ready. Checks run only while somebody asks.

mod check;
mod kubernetes;

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::{
    FutureExt,
    future::{BoxFuture, WeakShared, try_join_all},
};
use parking_lot::Mutex;
use tidegate_proto::probe::HOLD;
use tokio::time::{Instant, sleep, timeout};

use self::check::{Check, Failure, HttpGet};
pub(crate) use self::kubernetes::parse;

/// The pause after a refused connection. It is most of what a cold start adds to the app's own.
const CLOSED_PAUSE: Duration = Duration::from_millis(1);
/// The pause between checks that reach the app grows to this.
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// All of a pod's probes.
pub(crate) struct Readiness {
    name: Arc<str>,
    probes: Arc<[(Probe, AtomicU32)]>,
    running: Mutex<Option<WeakShared<BoxFuture<'static, bool>>>>,
}

/// One container's probe.
#[derive(Clone, Debug)]
pub(crate) struct Probe {
    check: Check,
    attempt_limit: Duration,
    /// Repeat until this many attempts in a row pass. `None` is a single attempt.
    successes: Option<u32>,
}

impl Readiness {
    pub(crate) fn new(name: &str, probes: Vec<Probe>) -> Self {
        let probes = probes.into_iter().map(|probe| (probe, AtomicU32::new(0))).collect();
        Self { name: name.into(), probes, running: Mutex::default() }
    }

    /// Whether every probe passes. Callers who arrive during a run share its result.
    pub(crate) async fn check(&self) -> bool {
        let run = {
            let mut running = self.running.lock();
            let current = running.as_ref().and_then(WeakShared::upgrade);
            let run = current.filter(|run| run.peek().is_none()).unwrap_or_else(|| {
                let (name, probes) = (self.name.clone(), self.probes.clone());
                let all = async move {
                    let runs = probes.iter().map(|(probe, streak)| probe.run(streak));
                    let outcome = try_join_all(runs).await;
                    outcome
                        .inspect_err(|cause| tracing::info!("{name} is not ready: {cause}"))
                        .is_ok()
                };
                all.boxed().shared()
            });
            *running = run.downgrade();
            run
        };
        run.await
    }
}

impl Probe {
    /// Passes once `path` answers, or without one, once the port is open.
    pub(crate) fn of_app(app: SocketAddr, path: Option<&str>) -> anyhow::Result<Self> {
        let check = match path {
            Some(path) => Check::Http(HttpGet::new(app, path)?.into()),
            None => Check::Tcp(app),
        };
        Ok(Self { check, attempt_limit: HOLD, successes: Some(1) })
    }

    /// Repeats until it passes, so that whoever asks learns of a ready app at once.
    pub(crate) fn held(self) -> Self {
        Self { successes: self.successes.or(Some(1)), ..self }
    }

    /// `streak` outlives a run, so that an app which stays ready needs one attempt each time.
    async fn run(&self, streak: &AtomicU32) -> Result<(), Failure> {
        let Some(needed) = self.successes else { return self.attempt().await };
        let (started, mut latest) = (Instant::now(), Failure::NotReady("no answer".into()));
        let repeat = async {
            loop {
                let pause = match self.attempt().await {
                    Ok(()) if streak.load(Relaxed) >= needed.saturating_sub(1) => return,
                    Ok(()) => {
                        streak.fetch_add(1, Relaxed);
                        LONGEST_PAUSE
                    }
                    Err(failure) => {
                        streak.store(0, Relaxed);
                        latest = failure;
                        match latest {
                            Failure::Closed(_) => CLOSED_PAUSE,
                            // Each of these costs the app a request, and a line in its log.
                            _ => (started.elapsed() / 200).clamp(LONGEST_PAUSE / 10, LONGEST_PAUSE),
                        }
                    }
                };
                sleep(pause).await;
            }
        };
        timeout(HOLD, repeat).await.map_err(|_| latest)
    }

    pub(crate) async fn attempt(&self) -> Result<(), Failure> {
        let outcome = timeout(self.attempt_limit, self.check.run()).await;
        outcome.map_err(|_| Failure::NotReady(format!("no answer in {:?}", self.attempt_limit)))?
    }
}
