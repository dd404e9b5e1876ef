//! The command line.

use std::{fmt::Write, net::SocketAddr, path::PathBuf};

use tidegate_autoscaler::SIDECAR_IMAGE;
use tidegate_forward::trail::Tracing;
use tidegate_policy::settings::definitions;
use tidegate_proto::port::parse_address;
use tracing::level_filters::LevelFilter;

use crate::{admin::Admin, simulate, split};

pub(crate) const ADMIN: &str = "127.0.0.1:9080";

/// Scales an HTTP service with its traffic, down to zero and back, and loses no request.
#[derive(clap::Parser)]
#[command(name = "tidegate", version, after_help = FIRST_STEPS)]
pub(crate) struct Flags {
    #[command(subcommand)]
    pub(crate) command: Command,
    /// off, error, warn, info or debug [default: info]
    #[arg(long, global = true, value_name = "LEVEL", display_order = 100)]
    pub(crate) log_level: Option<LevelFilter>,
}

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Send a burst to a sample app, and watch it scale from zero and back
    Demo,
    /// Serve one command
    #[command(after_help = EXAMPLE, after_long_help = format!("{EXAMPLE}\n\n{}", settings_help()))]
    Run {
        /// Where to take requests
        #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080", value_parser = parse_address)]
        listen: SocketAddr,
        /// Where to serve the admin API
        #[arg(long, value_name = "ADDR", default_value = ADMIN, value_parser = parse_address)]
        admin: SocketAddr,
        /// A folder that keeps samples, cooldowns and decisions across restarts
        #[arg(long, value_name = "DIR")]
        state_dir: Option<PathBuf>,
        /// Change a setting; --help lists them
        #[arg(long, value_name = "KEY=VALUE", value_parser = key_and_value)]
        set: Vec<(String, String)>,
        #[command(flatten)]
        records: Records,
        /// What each replica runs; it gets its port as $PORT and in place of {port}
        #[arg(required = true, trailing_var_arg = true)]
        command: Vec<String>,
    },
    /// Serve the services of a file, and follow its changes
    #[command(after_help = "Example:\n  tidegate up tidegate.yaml --access-log")]
    Up {
        /// A YAML file
        file: PathBuf,
        #[command(flatten)]
        records: Records,
    },
    /// Check a file without serving it
    #[command(after_help = "Example:\n  tidegate check tidegate.yaml --connect")]
    Check {
        /// A YAML file
        file: PathBuf,
        /// Also read each signal and platform once, and print the value or the cause
        #[arg(long)]
        connect: bool,
    },
    /// Show one line for each service of a running Tidegate
    #[command(after_help = "Example:\n  tidegate status --watch")]
    Status {
        #[command(flatten)]
        admin: Admin,
        /// Keep showing it, each second
        #[arg(long, short)]
        watch: bool,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Show the recent decisions for a service or split, with the numbers behind them
    #[command(after_help = "Example:\n  tidegate explain app")]
    Explain {
        /// Its name, as `tidegate status` shows it
        service: String,
        #[command(flatten)]
        admin: Admin,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Show or change the weights of a split
    #[command(
        after_help = "Examples:\n  tidegate split sms first=70\n  tidegate split sms --disable second"
    )]
    Split(split::Flags),
    /// Run a policy over recorded load
    #[command(
        after_help = "Example:\n  tidegate simulate requests.csv --duration 2s --set container-concurrency=4 \\\n      --compare knative,stabilized --plot runs.svg"
    )]
    Simulate(simulate::Flags),
    /// Print Kubernetes manifests with the sidecar added, as the webhook would add it
    #[command(after_help = "Example:\n  tidegate inject app.yaml | kubectl apply -f -")]
    Inject {
        /// YAML or JSON, or - for stdin; workloads need the label tidegate.dev/enabled: "true"
        file: PathBuf,
        /// The sidecar's image
        #[arg(long, default_value = SIDECAR_IMAGE)]
        image: String,
    },
    /// Print a script that completes commands in a shell
    #[command(after_help = "Example:\n  source <(tidegate completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// The app that the demo scales
    #[command(hide = true)]
    SampleApp,
}

#[derive(clap::Args)]
pub(crate) struct Records {
    /// Write one line per request to stdout
    #[arg(long)]
    pub(crate) access_log: bool,
    #[command(flatten)]
    pub(crate) tracing: Tracing,
}

const FIRST_STEPS: &str = "Examples:
  tidegate demo
  tidegate run -- python3 -m http.server {port}
  tidegate status --watch

While it runs, the dashboard is at http://127.0.0.1:9080.";

const EXAMPLE: &str =
    "Example:\n  tidegate run --set container-concurrency=2 -- python3 -m http.server {port}";

fn settings_help() -> String {
    definitions().iter().fold("Settings:".to_owned(), |mut help, setting| {
        _ = write!(
            help,
            "\n  {} [default: {}]\n      {}",
            setting.name, setting.default, setting.help
        );
        help
    })
}

pub(crate) fn key_and_value(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("expected KEY=VALUE, such as max-scale=4")?;
    Ok((key.trim().to_owned(), value.to_owned()))
}
