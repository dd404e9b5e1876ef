//! The dashboard, in headless Chromium. Screenshots are left in `target/tmp`.

use std::{net::SocketAddr, process::Command};

use base64::{Engine, engine::general_purpose::STANDARD};
use rustix::process::{Signal, geteuid};
use serde_json::{Value, json};
use tidegate_tests::{Load, Process, Tidegate, Yard, free_address, until};

use crate::call;

/// A WebDriver session.
struct Browser {
    driver: SocketAddr,
    session: String,
    _owned: (Process, Yard),
}

impl Browser {
    async fn open(page: SocketAddr) -> Self {
        let (driver, profile) = (free_address(), Yard::default());
        let mut command = Command::new("chromedriver");
        let process =
            Process::listening(command.arg(format!("--port={}", driver.port())), driver).await;
        // Over a pipe, the browser ends with its driver.
        let flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync \
                     --disable-background-networking --disable-component-update \
                     --remote-debugging-pipe --window-size=1280,1040 --no-proxy-server";
        let mut flags: Vec<_> = flags.split_whitespace().map(str::to_owned).collect();
        flags.push("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1".into());
        flags.push(format!("--user-data-dir={}", profile.path().display()));
        flags.extend(geteuid().is_root().then(|| "--no-sandbox".into()));
        let wishes =
            json!({"capabilities": {"alwaysMatch": {"goog:chromeOptions": {"args": flags}}}});
        let session = order(driver, "POST /session", wishes).await["sessionId"].take();
        let browser =
            Self { driver, session: session.as_str().unwrap().into(), _owned: (process, profile) };
        browser.post("url", json!({"url": format!("http://{page}/")})).await;
        browser
    }

    async fn post(&self, route: &str, body: Value) -> Value {
        order(self.driver, &format!("POST /session/{}/{route}", self.session), body).await
    }

    /// The text of each element that matches `selector`.
    async fn texts(&self, selector: &str) -> Vec<String> {
        let script =
            "return [...document.querySelectorAll(arguments[0])].map(it => it.textContent)";
        let texts = self.post("execute/sync", json!({"script": script, "args": [selector]})).await;
        serde_json::from_value(texts).unwrap()
    }

    async fn shows(&self, selector: &str, text: &str) {
        let is_shown = async || self.texts(selector).await.iter().any(|it| it.contains(text));
        until(&format!("{selector} shows {text:?}"), is_shown).await;
    }

    /// `action` is `click`, or `value` to type `text`.
    async fn act(&self, selector: &str, action: &str, text: &str) {
        let found = self.post("element", json!({"using": "css selector", "value": selector})).await;
        let id = found.as_object().unwrap().values().next().unwrap().as_str().unwrap();
        self.post(&format!("element/{id}/{action}"), json!({"text": text})).await;
    }

    async fn screenshot(&self, name: &str) {
        let start = format!("GET /session/{}/screenshot", self.session);
        let image = STANDARD.decode(order(self.driver, &start, json!({})).await.as_str().unwrap());
        std::fs::write(format!("{}/{name}.png", env!("CARGO_TARGET_TMPDIR")), image.unwrap())
            .unwrap();
    }
}

async fn order(driver: SocketAddr, start: &str, body: Value) -> Value {
    let reply = call(driver, start, &["Content-Type: application/json"], body).await;
    reply.text().parse::<Value>().unwrap()["value"].take()
}

#[tokio::test]
#[ignore = "needs chromedriver; see tests/servers/run"]
async fn it_follows_a_burst_and_says_when_tidegate_is_gone() {
    let gate = Tidegate::app("", "container-concurrency: 1, max-scale: 4").await;
    let browser = Browser::open(gate.admin).await;
    browser.shows("#summary .badge", "at zero").await;
    let load = Load::working(gate.traffic, 12, 100..=100);
    for (selector, text) in [
        ("#list .gist", "4 / 4"),
        (".key.ready", "ready 4"),
        (".key.queued", "queued 8"),
        (".band.panicking", ""),
        (".band.activator_in_path", ""),
        ("#decisions li", "Scaled from 0 to 1"),
    ] {
        browser.shows(selector, text).await;
    }
    browser.screenshot("burst").await;
    load.finish().await;
    gate.process.signal(Signal::KILL);
    browser.shows("#alarm", "does not answer").await;
}

#[tokio::test]
#[ignore = "needs chromedriver; see tests/servers/run"]
async fn it_filters_a_thousand_services_and_shows_markup_as_text() {
    let markup = "<img src=x onerror=alert(1)>";
    let mut file: String =
        (0..999).map(|n| format!("s{n}: {{hosts: s{n}, command: APP}}\n")).collect();
    let signal = format!("{{per-replica: 1, command: [sh, -c, 'echo \"{markup}\" >&2; exit 1']}}");
    file +=
        &format!("wörker: {{worker: true, command: APP, signals: {{jobs: {signal}}}}}\nsplits:\n");
    file += "sms: {hosts: sms, backends: [{service: s1, name: '<b>a</b>'}, {service: s2}]}";
    let gate = Tidegate::up(&file).await;
    let browser = Browser::open(gate.admin).await;
    browser.shows("#totals", "1,000 services").await;

    gate.command("split sms s2=70").await.unwrap();
    browser.shows("#summary tr", "<b>a</b>3050").await;
    browser.shows("#decisions li", "<b>a</b> 30, s2 70").await;
    browser.screenshot("split").await;
    assert_eq!(browser.texts("b").await, [""; 0]);

    browser.act("#filter", "value", "failing").await;
    until("one is left", async || browser.texts("#list a:not([hidden]) .name").await == ["wörker"])
        .await;
    browser.act("#list a:not([hidden])", "click", "").await;
    browser.shows(".fault", markup).await;
    browser.shows("#signals td", markup).await;
    browser.shows(".key.load", "load –").await;
    browser.screenshot("fault").await;
    assert_eq!(browser.texts("img").await, [""; 0]);
}
