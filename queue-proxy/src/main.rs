//! The `queue-proxy` program.

use std::process::ExitCode;

use clap::Parser;
use tidegate_forward::runtime;
use tidegate_queue_proxy::{Flags, run};

fn main() -> ExitCode {
    let flags = Flags::parse();
    runtime::run(tokio::runtime::Builder::new_current_thread(), run(flags))
}
