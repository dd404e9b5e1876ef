//! Tests against other people's servers. `tests/servers/run` installs those and runs these, and
//! `cargo test` lists them as ignored.
#![cfg(test)]

mod aws;
mod dashboard;
mod monitoring;
mod notifications;
mod postgres;
mod prometheus;
mod rabbitmq;
mod redis;

use std::{net::SocketAddr, process::Command};

use tidegate_tests::{Certificates, Message, Process, Yard, ask, probe};

/// A folder with `ca.pem`, `server.pem` and `server.key`.
fn yard_with(certificates: &Certificates) -> Yard {
    let yard = Yard::default();
    yard.write("ca.pem", &certificates.authority);
    yard.write("server.pem", &certificates.certificate);
    yard.write("server.key", &certificates.key);
    yard
}

/// Each source's reading has its text.
async fn expect(yard: &Yard, cases: &[(String, &str)]) {
    for (source, expected) in cases {
        let said = probe(yard, source).await;
        let is_right =
            if expected.starts_with("is ") { said == *expected } else { said.contains(expected) };
        assert!(is_right && !said.contains("hunter2"), "{source}: {said}");
    }
}

async fn output(command: &mut Command) -> String {
    let mut process = Process::spawn(command);
    assert!(process.exit().await.success(), "{command:?}");
    process.output()
}

/// `start` is a method and a path, and each of `fields` a whole line.
async fn call(server: SocketAddr, start: &str, fields: &[&str], body: impl ToString) -> Message {
    let (fields, body) = (fields.join("\r\n"), body.to_string());
    let head =
        format!("{start} HTTP/1.1\r\nHost: {server}\r\n{fields}\r\nContent-Length: {}", body.len());
    let reply = ask(server, format!("{head}\r\n\r\n{body}")).await;
    assert!(reply.status() < 300, "{start}: {}", reply.text());
    reply
}
