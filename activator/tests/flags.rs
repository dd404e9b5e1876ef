//! The command line of the real program.

use std::{net::TcpListener, process::Command};

#[test]
fn a_port_in_use_is_named() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    let run = Command::new(env!("CARGO_BIN_EXE_activator"))
        .args(["--listen", &address])
        .output()
        .unwrap();
    let errors = String::from_utf8(run.stderr).unwrap();
    assert!(errors.starts_with(&format!("error: cannot listen on {address}: ")), "{errors}");
    assert_eq!(run.status.code(), Some(1));
}
