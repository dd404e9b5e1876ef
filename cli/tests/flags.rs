//! The command line of the real program.

use std::{fmt::Write, fs, process::Command};

use tidegate_policy::settings::{Definition, KNATIVE_PREFIX, definitions};

const TIDEGATE: &str = env!("CARGO_BIN_EXE_tidegate");

#[test]
fn r37_a_mistake_gets_one_line_that_names_it() {
    for (arguments, expected) in [
        (
            "run --set max-scael=1 -- sh",
            "unknown setting `max-scael`; the nearest valid name is `max-scale`",
        ),
        ("run --set window=6 -- sh", "`window` is \"6\", but expected a duration with a unit"),
        (
            "run --set min-scale=3 --set max-scale=2 -- sh",
            "`min-scale` (3) is above `max-scale` (2)",
        ),
        ("run -- no-such-command", "cannot find the command `no-such-command`"),
        ("up missing.yaml", "missing.yaml: No such file"),
        ("check Cargo.toml", "Cargo.toml:"),
        (
            "inject ../deploy/rbac.yaml",
            "../deploy/rbac.yaml: no Deployment or StatefulSet has the label",
        ),
        ("status --admin 127.0.0.1:1", "no Tidegate admin API at 127.0.0.1:1: cannot connect"),
    ] {
        let run = Command::new(TIDEGATE).args(arguments.split(' ')).output().unwrap();
        let errors = String::from_utf8(run.stderr).unwrap();
        assert!(errors.starts_with(&format!("error: {expected}")), "{arguments}: {errors}");
        assert_eq!((run.status.code(), errors.lines().count()), (Some(1), 1), "{errors}");
    }
}

#[test]
fn every_example_file_is_valid() {
    let folders =
        ["", "signals", "platforms"].map(|name| fs::read_dir(format!("../examples/{name}")));
    let files = folders.into_iter().flat_map(Result::unwrap).map(|entry| entry.unwrap().path());
    let files: Vec<_> = files.filter(|it| it.extension().is_some_and(|it| it == "yaml")).collect();
    assert!(files.len() > 13);
    for file in files {
        let run = Command::new(TIDEGATE).arg("check").arg(&file).output().unwrap();
        let errors = String::from_utf8(run.stderr).unwrap();
        // Some examples serve with Python, which these tests do not need.
        assert!(errors.is_empty() || errors.contains("the command `python3`"), "{errors}");
    }
}

#[test]
fn completions_know_the_commands_and_their_flags() {
    for shell in ["bash", "zsh", "fish"] {
        let script = Command::new(TIDEGATE).args(["completions", shell]).output().unwrap().stdout;
        let script = String::from_utf8(script).unwrap();
        assert!(script.contains("simulate") && script.contains("token-file"), "{shell}");
    }
}

#[test]
fn the_demo_goes_from_zero_to_many_and_back() {
    let run = Command::new(TIDEGATE).arg("demo").output().unwrap();
    let shown = String::from_utf8(run.stdout).unwrap();
    assert!(run.status.success(), "{shown}{}", String::from_utf8_lossy(&run.stderr));
    assert!(shown.contains("0 → 6 → 0") && shown.contains(" answered, 0 failed"), "{shown}");
}

#[test]
fn the_reference_page_lists_every_setting() {
    let mut table =
        "| Setting | Default | Annotation | Meaning |\n| --- | --- | --- | --- |\n".to_owned();
    for setting in definitions() {
        let Definition { name, default, help, .. } = setting;
        let aliases: String =
            setting.aliases.iter().map(|alias| format!(" Also `{alias}`.")).collect();
        let prefix = if setting.prefix == KNATIVE_PREFIX { "Knative" } else { "Tidegate" };
        let rollout = if setting.needs_rollout { ", rollout" } else { "" };
        writeln!(table, "| `{name}` | {default} | {prefix}{rollout} | {help}{aliases} |").unwrap();
    }
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/settings.md");
    let page = fs::read_to_string(path).unwrap();
    if std::env::var_os("TIDEGATE_WRITE_DOCS").is_some() {
        let (before, rest) = page.split_at(page.find("| Setting |").unwrap());
        let after = &rest[rest.find("\n\n").unwrap() + 1..];
        fs::write(path, [before, &table, after].concat()).unwrap();
    }
    assert!(page.contains(&table), "docs/settings.md is stale; TIDEGATE_WRITE_DOCS=1 renews it");
}
