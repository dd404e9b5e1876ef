//! The command line of the real program.

use std::process::Command;

#[test]
fn an_incomplete_configuration_says_what_is_missing() {
    for (variables, expected) in [
        (None, "error: give --upstream, or the environment of Knative's sidecar; see --help\n"),
        (Some(("USER_PORT", "8080")), "error: CONTAINER_CONCURRENCY is not set\n"),
    ] {
        let run = Command::new(env!("CARGO_BIN_EXE_queue-proxy"))
            .env_clear()
            .envs(variables)
            .output()
            .unwrap();
        assert_eq!(
            (run.status.code(), &*String::from_utf8(run.stderr).unwrap()),
            (Some(1), expected)
        );
    }
}
