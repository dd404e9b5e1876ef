//! Other people's clients and servers. Each test is skipped, and says so, without its programs.

use std::{fs, path::Path, process::Command};

use tidegate_tests::{Front, Process, Tidegate, Yard, free_address, installed};

async fn run(program: &Path, arguments: &str) -> String {
    let mut process = Process::spawn(Command::new(program).args(arguments.split(' ')).env_clear());
    assert!(process.exit().await.success(), "{arguments}");
    process.output()
}

#[tokio::test]
async fn curl_reaches_pythons_server_from_zero() {
    let (Some(curl), Some(python)) = (installed("curl"), installed("python3")) else { return };
    let command = format!("[{}, -m, http.server, --bind, 127.0.0.1, {{port}}]", python.display());
    let gate = Tidegate::up(&format!(
        "app: {{command: {command}, settings: {{container-concurrency: 2}}}}"
    ))
    .await;
    let page = "a page\n".repeat(100_000);
    gate.yard.write("page.txt", &page);
    let url = format!("http://{}/page.txt", gate.traffic);

    for flags in ["--http1.1", "--http1.0", "--http2"] {
        assert!(run(&curl, &format!("-sSf {flags} {url}")).await == page, "{flags}");
    }
    assert!(run(&curl, &format!("-sSfI {url}")).await.contains("Content-Length: 700000\r\n"));
    let file = gate.yard.write("upload", vec![0; 5_000_000]);
    let refused = run(&curl, &format!("-sSi -T {} {url}", file.display())).await;
    assert!(refused.starts_with("HTTP/1.1 501 "), "{refused}");
    gate.process.says("\"GET /page.txt HTTP/1.1\" 200").await;
}

#[tokio::test]
async fn nghttp2s_clients_reach_its_server() {
    let [Some(nghttp), Some(h2load), Some(nghttpd)] =
        ["nghttp", "h2load", "nghttpd"].map(installed)
    else {
        return;
    };
    let (yard, app) = (Yard::default(), free_address());
    let file = yard.write("page", "0123456789".repeat(100_000));
    let mut server = Command::new(nghttpd);
    server.args(["--no-tls", "--echo-upload", "--address=127.0.0.1", "--trailer=x-sum: 41", "-d"]);
    let _server =
        Process::listening(server.arg(yard.path()).arg(app.port().to_string()), app).await;
    yard.write("small", "x");

    for front in Front::all(app, &["container-concurrency=4"]).await {
        let url = format!("http://{}", front.address);
        let echoed = run(&nghttp, &format!("-d {} {url}/echo", file.display())).await;
        assert!(echoed == fs::read_to_string(&file).unwrap());
        assert!(run(&nghttp, &format!("-nv {url}/page")).await.contains("x-sum: 41"));
        let report = run(&h2load, &format!("-n 2000 -c 4 -m 50 {url}/small")).await;
        assert!(report.contains("2000 succeeded") && report.contains("2000 2xx"), "{report}");
    }
}
