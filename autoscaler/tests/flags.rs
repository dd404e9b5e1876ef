//! The command line of the real program.

use std::process::Command;

#[test]
fn a_missing_file_or_token_is_named() {
    for (link, expected) in
        [("9081", "missing.yaml: No such file"), (":9081", "--link beyond loopback needs")]
    {
        let mut command = Command::new(env!("CARGO_BIN_EXE_autoscaler"));
        let run = command.args(["missing.yaml", "--link", link]).output().unwrap();
        let errors = String::from_utf8(run.stderr).unwrap();
        assert!(errors.starts_with(&format!("error: {expected}")), "{errors}");
        assert_eq!(run.status.code(), Some(1));
    }
}
