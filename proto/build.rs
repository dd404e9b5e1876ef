//! Compiles the `.proto` files with protox, so that no system `protoc` is needed.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let files = protox::compile(["link.proto", "health.proto", "trace.proto"], ["proto"])?;
    prost_build::Config::new()
        .type_attribute(".tidegate.ServiceName", "#[derive(PartialOrd, Ord)]")
        .bytes([".tidegate.Ignored.body", ".tidegate.WaitingPage.html"])
        .btree_map(["."])
        .skip_debug([".tidegate.Outside"])
        .compile_fds(files)?;
    Ok(())
}
