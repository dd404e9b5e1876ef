//! The command line of the real program.

use std::process::Command;

#[test]
fn a_missing_file_is_named() {
    let run = Command::new(env!("CARGO_BIN_EXE_autoscaler")).arg("missing.yaml").output().unwrap();
    let errors = String::from_utf8(run.stderr).unwrap();
    assert!(errors.starts_with("error: missing.yaml: No such file"), "{errors}");
    assert_eq!(run.status.code(), Some(1));
}
