//! The `tidegate` program.

mod admin;
mod demo;
mod explain;
mod flags;
mod output;
mod sidecars;
mod simulate;
mod split;
mod stack;
mod status;

use std::{path::Path, process::ExitCode};

use clap::{CommandFactory, Parser};
use tidegate_autoscaler::{Address, Config, Probed};
use tidegate_forward::{
    logs,
    runtime::{self, StopSignals},
    trail,
};
use tidegate_policy::Settings;
use tracing::{info, level_filters::LevelFilter};

use self::{
    flags::{Command, Flags, Records},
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
        Command::Run { listen, admin, state_dir, set, records, command } => {
            let settings =
                Settings::from_pairs(set.iter().map(|(name, value)| (&**name, &**value)))?;
            let mut config = Config::for_command(command, settings)?;
            config.listen = Address::from_flag("--listen", listen);
            config.admin = Address::from_flag("--admin", admin);
            config.state_dir = state_dir;
            serve(config, &records, StopSignals::catch()?.or_hangup()?).await
        }
        Command::Up { file, records } => {
            serve(Config::load(&file)?, &records, StopSignals::catch()?).await
        }
        Command::Check { file, connect } => check(&file, connect).await,
        Command::Status { admin, json, watch: true } => status::watch(admin, json).await,
        Command::Status { admin, json, .. } => status::show(admin, json).await,
        Command::Split(flags) => split::run(flags).await,
        Command::Explain { service, admin, json } => explain::show(admin, &service, json).await,
        Command::Simulate(flags) => simulate::run(&flags),
        Command::Inject { file, image } => inject(&file, &image),
        Command::Completions { shell } => completions(shell),
        Command::SampleApp => demo::sample_app().await,
    }
}

async fn serve(config: Config, records: &Records, mut signals: StopSignals) -> anyhow::Result<()> {
    trail::start_tracing(&records.tracing, "tidegate", &std::process::id().to_string())?;
    if records.access_log {
        trail::start_access_log();
    }
    let stack = Stack::start(config)?;
    info!("serving on http://{}; dashboard on http://{}", stack.traffic, stack.admin);
    signals.next().await;
    stack.stop(&mut signals).await?;
    trail::flush().await;
    Ok(())
}

async fn check(file: &Path, connect: bool) -> anyhow::Result<()> {
    let config = Config::load(file)?;
    config.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
    let lists: [(_, Vec<_>); 2] = [
        ("Services", config.service_names().collect()),
        ("Splits", config.split_names().collect()),
    ];
    let lists = lists.iter().filter(|(_, names)| !names.is_empty());
    let lists: Vec<_> =
        lists.map(|(kind, names)| format!("{kind}: {}", names.join(", "))).collect();
    print(&format!("{} is valid. {}", file.display(), lists.join(". ")))?;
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

fn completions(shell: clap_complete::Shell) -> anyhow::Result<()> {
    // It would panic if it wrote to a closed pipe itself.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Flags::command(), "tidegate", &mut script);
    print(String::from_utf8(script)?.trim_end())
}
