//! The `queue-proxy` program.

use std::process::ExitCode;

use clap::Parser;
use tidegate_forward::runtime;
use tidegate_queue_proxy::{Flags, run};

/// hyper takes several large buffers for each request, which the system's allocator is slow at.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let flags = Flags::parse();
    runtime::run(tokio::runtime::Builder::new_current_thread(), run(flags))
}
