//! The `autoscaler` program.

use std::process::ExitCode;

use clap::Parser;
use tidegate_autoscaler::{Flags, run};
use tidegate_forward::runtime;

fn main() -> ExitCode {
    runtime::run(tokio::runtime::Builder::new_current_thread(), run(Flags::parse()))
}
