use std::{net::SocketAddr, process::Command};

use tidegate_tests::{Certificates, Process, StandIn, Yard, free_address, probe, reply, until};

use crate::{expect, yard_with};

/// It scrapes `target` each second.
async fn start(yard: &Yard, target: SocketAddr) -> (Process, SocketAddr) {
    let job = format!(
        "{{job_name: it, scrape_interval: 1s, static_configs: [{{targets: ['{target}']}}]}}"
    );
    yard.write("prometheus.yml", format!("scrape_configs: [{job}]"));
    let (address, mut command) = (free_address(), Command::new("prometheus"));
    command.args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"]);
    command.arg(format!("--web.listen-address={address}")).current_dir(yard.path());
    (Process::listening(&mut command, address).await, address)
}

#[tokio::test]
#[ignore = "needs Prometheus; see tests/servers/run"]
async fn only_a_scalar_or_one_finite_series_is_a_value() {
    let certificates = Certificates::default();
    let exporter = StandIn::start((), |(), _| {
        reply(200, &["Content-Type: text/plain"], "lag{part=\"1\"} 30\nlag{part=\"2\"} 12\n")
    });
    let yard = yard_with(&certificates);
    let (_server, address) = start(&yard, exporter.await.address).await;
    let secure = certificates.front(address).await;
    let query = |text: &str| {
        format!("prometheus: {{url: 'https://{secure}', ca-file: ca.pem, query: '{text}'}}")
    };
    until("it has scraped", async || probe(&yard, &query("sum(lag)")).await == "is 42").await;
    let cases = [
        (query("lag{part=\"1\"} + 1"), "is 31"),
        (query("1e3"), "is 1000"),
        (query("lag"), "the query gives 2 series"),
        (query("other"), "the query matches no series"),
        (query("0 / 0"), "expected a number, but got \"NaN\""),
        (query("lag[1m]"), "but got a matrix"),
        (query("sum("), "parse error"),
    ];
    expect(&yard, &cases).await;
}
