//! The file: how it is saved, reloaded and refused.

use std::{net::TcpListener, process::Command};

use rustix::process::Signal;
use tidegate_tests::{
    Peer, Process, Tidegate, Yard, binary, free_address, get, status, until, until_some,
};

#[tokio::test]
async fn r37_a_bad_reload_keeps_the_last_good_file() {
    let good = "app: {hosts: test, command: APP}";
    let gate = Tidegate::up(good).await;
    for (services, expected) in [
        (
            "app: {hosts: test, comand: APP}",
            ":6: unknown key `comand`; the nearest valid name is `command`",
        ),
        (
            "app: {command: APP, max-scale: 2}",
            ":6: unknown key `max-scale`; `max-scale` belongs under",
        ),
        (
            "app: {command: APP, settings: {window: 1d}}",
            ":6: `window` is \"1d\", but expected a duration",
        ),
        (
            "app: {command: APP, settings: {min-scale: 3, max-scale: 2}}",
            ":6: in `app`, `min-scale` (3) is above",
        ),
        ("app: {hosts: test, command: APP}\nnew: {command: APP}", ":7: `new` has no `hosts`"),
    ] {
        gate.rewrite(services);
        let is_reported = |error: String| error.contains(&format!("tidegate.yaml{expected}"));
        until(expected, async || status(gate.admin).await.config_error.is_some_and(is_reported))
            .await;
        assert_eq!(gate.get("/").await.status(), 200);
    }
    gate.rewrite(good);
    until("the error clears", async || status(gate.admin).await.config_error.is_none()).await;
    assert_eq!(gate.yard.entries("start").len(), 1);
}

#[tokio::test]
async fn settings_change_live_and_sighup_reloads() {
    let service =
        |settings| format!("app: {{command: APP, settings: {{max-scale: 1, {settings}}}}}");
    let gate = Tidegate::up(&service("container-concurrency: 1")).await;
    let _held = [
        Peer::asking(gate.traffic, get("/?gate=never")).await,
        Peer::asking(gate.traffic, get("/?gate=never")).await,
    ];
    gate.until("one waits", |app| app.queued == 1 && app.in_flight == 1).await;
    gate.rewrite(&service("container-concurrency: '2', target: 5"));
    assert_eq!(gate.yard.awaited(2, "request").await[1].at_once, 2);
    gate.process.says("`target` (5) is capped at `container-concurrency` (2)").await;
    gate.process.signal(Signal::HUP);
    until("it reloads again", async || gate.process.output().matches("reloaded").count() == 2)
        .await;
    assert_eq!(gate.yard.entries("start").len(), 1);
}

#[tokio::test]
async fn a_removed_service_finishes_what_it_has_taken() {
    let other = "other: {hosts: other, command: APP}";
    let gate = Tidegate::up(&format!("{other}\napp: {{hosts: test, command: APP, settings: {{container-concurrency: 1, max-scale: 1}}}}")).await;
    let callers = [
        Peer::asking(gate.traffic, get("/?id=1&gate=done")).await,
        Peer::asking(gate.traffic, get("/?id=2&gate=done")).await,
    ];
    gate.until("one waits", |app| app.queued == 1 && app.in_flight == 1).await;
    gate.rewrite(other);
    gate.process.says("reloaded").await;
    until("its host is unknown", async || gate.get("/").await.outcome() == (404, "unknown-host"))
        .await;
    gate.yard.open("done");
    for mut caller in callers {
        assert_eq!(caller.reply().await.unwrap().status(), 200);
    }
    until("it is gone", async || status(gate.admin).await.services.len() == 1).await;
    gate.yard.assert_orderly(1);
}

#[tokio::test]
async fn status_lists_services_by_name_whenever_they_came() {
    let services = |names: [&str; 3]| {
        names.map(|name| format!("{name}: {{hosts: {name}, command: APP}}")).join("\n")
    };
    let gate = Tidegate::up(&services(["b", "c", "d"])).await;
    gate.rewrite(&services(["d", "c", "a"]));
    let names = until_some("`b` has made way for `a`", async || {
        let names: Vec<_> =
            status(gate.admin).await.services.into_iter().map(|it| it.name).collect();
        (!names.contains(&"b".into())).then_some(names)
    });
    assert_eq!(names.await, ["a", "c", "d"]);
}

#[tokio::test]
async fn a_port_in_use_is_blamed_on_its_line_before_anything_starts() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let (busy, yard) = (taken.local_addr().unwrap(), Yard::default());
    for (line, listen, admin) in [(1, busy, free_address()), (2, free_address(), busy)] {
        let file = yard.write(
            "t.yaml",
            Tidegate::file(listen, admin, "app: {command: APP, settings: {min-scale: 1}}"),
        );
        let mut process = Process::spawn(Command::new(binary("tidegate")).arg("up").arg(&file));
        assert_eq!(process.exit().await.code(), Some(1));
        assert!(
            process
                .output()
                .starts_with(&format!("error: {}:{line}: cannot listen on {busy}", file.display()))
        );
    }
    assert_eq!(yard.entries("start"), []);
}

#[tokio::test]
async fn a_file_from_windows_checks_like_a_clean_one() {
    let (yard, text) = (Yard::default(), "\u{feff}services:\r\n  café:\r\n    command: sh\r\n");
    for bytes in
        [text.as_bytes().to_vec(), text.encode_utf16().flat_map(u16::to_le_bytes).collect()]
    {
        let run = Command::new(binary("tidegate"))
            .arg("check")
            .arg(yard.write("t.yaml", bytes))
            .output()
            .unwrap();
        assert!(
            run.status.success() && run.stdout.ends_with("Services: café\n".as_bytes()),
            "{run:?}"
        );
    }
}

#[tokio::test]
async fn status_prints_a_table_or_json() {
    let gate = Tidegate::app("", "min-scale: 2").await;
    let printed = |flags: &[&str]| {
        let mut command = Command::new(binary("tidegate"));
        command.args(["status", "--admin", &gate.admin.to_string()]).args(flags);
        String::from_utf8(command.output().unwrap().stdout).unwrap()
    };
    let table = until_some("both are ready", async || {
        Some(printed(&[])).filter(|it| it.contains("serving"))
    })
    .await;
    let row: Vec<&str> = table.lines().nth(1).unwrap().split_whitespace().collect();
    assert_eq!(row, ["app", "2", "2", "0", "0", "0.00", "-", "serving"]);
    let json: serde_json::Value = serde_json::from_str(&printed(&["--json"])).unwrap();
    let fields = ["name", "ready", "desired", "in_flight", "queued"]
        .map(|key| json["services"][0][key].to_string());
    assert_eq!(fields, ["\"app\"", "2", "2", "0", "0"]);
}
