//! The `tidegate` program.

mod admin;
mod demo;
mod explain;
mod flags;
mod output;
mod sidecars;
mod simulate;
mod stack;
mod status;

use std::{path::Path, process::ExitCode};

use clap::Parser;
use tidegate_autoscaler::{Address, Config, Probed};
use tidegate_forward::{
    logs,
    runtime::{self, StopSignals},
};
use tidegate_policy::Settings;
use tracing::{info, level_filters::LevelFilter};

use self::{
    flags::{Command, Flags},
    output::print,
    stack::Stack,
};

/// hyper takes several large buffers for each request, which the system's allocator is slow at.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    runtime::run(runtime::on_all_cores(), run(Flags::parse()))
}

async fn run(Flags { command, log_level }: Flags) -> anyhow::Result<()> {
    let usual_level =
        if matches!(command, Command::Demo) { LevelFilter::WARN } else { LevelFilter::INFO };
    logs::start(log_level.unwrap_or(usual_level));
    match command {
        Command::Demo => demo::run().await,
        Command::Run { listen, admin, state_dir, set, command } => {
            let settings =
                Settings::from_pairs(set.iter().map(|(name, value)| (&**name, &**value)))?;
            let mut config = Config::for_command(command, settings)?;
            config.listen = Address::from_flag("--listen", listen);
            config.admin = Address::from_flag("--admin", admin);
            config.state_dir = state_dir;
            serve(config, StopSignals::catch()?.or_hangup()?).await
        }
        Command::Up { file } => serve(Config::load(&file)?, StopSignals::catch()?).await,
        Command::Check { file, connect } => check(&file, connect).await,
        Command::Status { admin, json } => status::show(admin, json).await,
        Command::Explain { service, admin, json } => explain::show(admin, &service, json).await,
        Command::Simulate(flags) => simulate::run(&flags),
        Command::Inject { file, image } => inject(&file, &image),
        Command::SampleApp => demo::sample_app().await,
    }
}

async fn serve(config: Config, mut signals: StopSignals) -> anyhow::Result<()> {
    let stack = Stack::start(config)?;
    info!("serving on http://{}; admin API on http://{}", stack.traffic, stack.admin);
    signals.next().await;
    stack.stop(&mut signals).await
}

async fn check(file: &Path, connect: bool) -> anyhow::Result<()> {
    let config = Config::load(file)?;
    config.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
    let names: Vec<&str> = config.service_names().collect();
    print(&format!("{} is valid. Services: {}", file.display(), names.join(", ")))?;
    let probes = if connect { config.probe().await } else { Vec::new() };
    for Probed { subject, outcome, .. } in &probes {
        print(&match outcome {
            Ok(value) => format!("{subject} is {value}"),
            Err(cause) => format!("{subject} FAILED: {cause}"),
        })?;
    }
    let failed = probes.iter().filter(|probe| probe.outcome.is_err()).count();
    anyhow::ensure!(failed == 0, "{failed} of {} cannot be read", probes.len());
    Ok(())
}

fn inject(file: &Path, image: &str) -> anyhow::Result<()> {
    let file = if file == "-" { Path::new("/dev/stdin") } else { file };
    let injected = tidegate_autoscaler::inject(file, image)?;
    injected.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
    print(injected.yaml.strip_suffix('\n').unwrap_or(&injected.yaml))
}
