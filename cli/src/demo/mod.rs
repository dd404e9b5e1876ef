//! `tidegate demo`: the real stack, a sample app, and a burst of requests.

mod app;
mod burst;

use std::{net::SocketAddr, time::Duration};

use anyhow::{Context, bail, ensure};
use tidegate_autoscaler::{Config, Handle};
use tidegate_forward::runtime::StopSignals;
use tidegate_policy::Settings;
use tidegate_proto::status::ServiceStatus;
use tokio::time::{Instant, interval, timeout};

pub(crate) use self::app::sample_app;
use self::burst::{CLIENTS, Tally};
use crate::{print, stack::Stack};

const LIMIT: u32 = 4;
/// The shortest window that is allowed, so that the way back to zero is quick.
const SETTINGS: [(&str, &str); 4] =
    [("initial-scale", "0"), ("window", "6s"), ("max-scale", "6"), ("max-scale-down-rate", "4")];
const TIME_LIMIT: Duration = Duration::from_secs(90);

pub(crate) async fn run() -> anyhow::Result<()> {
    let mut signals = StopSignals::catch()?;
    let stack = Stack::start(config()?)?;
    print(&format!(
        "The sample app takes {:?} for a request, and {LIMIT} requests at a time. It starts at zero.\n\
         {CLIENTS} clients call http://{} for {:?}.\n\n\
         TIME  READY  DESIRED  IN FLIGHT  QUEUED  REPLICAS",
        app::WORK,
        stack.traffic,
        burst::LENGTH
    ))?;
    let show = async { tokio::join!(burst::send(stack.traffic), watch(&stack.autoscaler)) };
    let shown = tokio::select! {
        shown = timeout(TIME_LIMIT, show) => shown.context("the service did not return to zero"),
        () = signals.next() => Err(anyhow::anyhow!("interrupted")),
    };
    stack.stop(&mut signals).await?;
    let (tally, peak) = shown?;
    summarize(&tally, peak?)
}

fn config() -> anyhow::Result<Config> {
    let mut settings = Settings::from_pairs(SETTINGS)?;
    settings.container_concurrency = LIMIT;
    let program = std::env::current_exe()?.into_os_string().into_string();
    let program = program.ok().context("the path of this program is not UTF-8")?;
    let mut config = Config::for_command(vec![program, "sample-app".into()], settings)?;
    let any_port = SocketAddr::from(([127, 0, 0, 1], 0));
    (config.listen, config.admin) = (any_port.into(), any_port.into());
    Ok(config)
}

/// Prints a line each second until the service is back at zero. Returns its most replicas.
async fn watch(autoscaler: &Handle) -> anyhow::Result<u32> {
    let (started, mut seconds, mut peak) = (Instant::now(), interval(Duration::from_secs(1)), 0);
    loop {
        seconds.tick().await;
        let Some(service) = autoscaler.status().await.and_then(|mut status| status.services.pop())
        else {
            bail!("the autoscaler has stopped");
        };
        let ServiceStatus { ready, desired, starting, stopping, in_flight, queued, .. } = service;
        let bar = "█ ".repeat(ready as usize) + &"░ ".repeat((starting + stopping) as usize);
        let (time, mode) =
            (started.elapsed().as_secs(), if service.panicking { "panic" } else { "" });
        let line = format!(
            "{time:>3}s  {ready:>5}  {desired:>7}  {in_flight:>9}  {queued:>6}  {bar:<13}{mode}"
        );
        print(line.trim_end())?;
        peak = peak.max(ready);
        if peak > 0 && ready + desired + starting + stopping == 0 {
            return Ok(peak);
        }
    }
}

fn summarize(tally: &Tally, peak: u32) -> anyhow::Result<()> {
    let Tally { answered, failed, first_answer, most_at_once } = tally;
    print(&format!(
        "\nReplicas:      0 → {peak} → 0\n\
         Requests:      {answered} answered, {failed} failed\n\
         First answer:  {:.0?} from zero, of which {:?} is the app's work\n\
         Most at once:  {most_at_once} on one replica, with a limit of {LIMIT}",
        first_answer.unwrap_or_default(),
        app::WORK
    ))?;
    ensure!(*failed == 0 && *most_at_once <= LIMIT, "the demo did not go as it should");
    Ok(())
}
