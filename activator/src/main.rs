//! The `activator` program.

use std::process::ExitCode;

use clap::Parser;
use tidegate_activator::{Flags, run};
use tidegate_forward::runtime;

/// hyper takes several large buffers for each request, which the system's allocator is slow at.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    runtime::run(runtime::on_all_cores(), run(Flags::parse()))
}
