//! Compiles the `.proto` files with protox, so that no system `protoc` is needed.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let files = protox::compile(["link.proto", "health.proto"], ["proto"])?;
    prost_build::Config::new()
        .type_attribute(".tidegate.ServiceName", "#[derive(PartialOrd, Ord)]")
        .compile_fds(files)?;
    Ok(())
}
