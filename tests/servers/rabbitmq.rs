use std::{net::SocketAddr, process::Command};

use serde_json::json;
use tidegate_tests::{Certificates, Peer, Process, free_address, probe, until};

use crate::{call, expect, yard_with};

/// Takes one message over STOMP, and leaves it unacknowledged.
async fn take_one(stomp: SocketAddr) -> Peer {
    let connect = "CONNECT\nlogin:scaler\npasscode:hunter2\n\n\0";
    let subscribe =
        "SUBSCRIBE\nid:1\ndestination:/amq/queue/jobs\nack:client\nprefetch-count:1\n\n\0";
    Peer::asking(stomp, [connect, subscribe].concat()).await
}

#[tokio::test]
#[ignore = "needs RabbitMQ; see tests/servers/run"]
async fn ready_and_unacknowledged_messages_are_counted() {
    let (certificates, [api, stomp, nodes, mapper]) =
        (Certificates::default(), [(); 4].map(|()| free_address()));
    let yard = yard_with(&certificates);
    let config = format!(
        "listeners.tcp = none\ndefault_user = scaler\ndefault_pass = hunter2\nstomp.listeners.tcp.1 = {stomp}\n\
         management.tcp.ip = 127.0.0.1\nmanagement.tcp.port = {}\ndistribution.listener.interface = 127.0.0.1\n",
        api.port()
    );
    let mut command = Command::new("epmd");
    command.args(["-address", "127.0.0.1", "-port", &mapper.port().to_string()]);
    let _mapper = Process::listening(&mut command, mapper).await;
    let mut command = Command::new("rabbitmq-server");
    command.envs(
        ["HOME", "RABBITMQ_MNESIA_BASE", "RABBITMQ_LOG_BASE"].map(|name| (name, yard.path())),
    );
    command.env("RABBITMQ_CONFIG_FILE", yard.write("rabbitmq.conf", config));
    command.env(
        "RABBITMQ_ENABLED_PLUGINS_FILE",
        yard.write("plugins", "[rabbitmq_management,rabbitmq_stomp]."),
    );
    command
        .env("RABBITMQ_DIST_PORT", nodes.port().to_string())
        .env("ERL_EPMD_PORT", mapper.port().to_string());
    // This makes the script become the server, so that the end of the test reaches it.
    command.envs([("RABBITMQ_NODENAME", "test@localhost"), ("RUNNING_UNDER_SYSTEMD", "true")]);
    let server = Process::listening(command.current_dir(yard.path()), api).await;
    server.says("completed with").await;

    let fields = ["Authorization: Basic c2NhbGVyOmh1bnRlcjI=", "Content-Type: application/json"];
    for queue in ["jobs", "a%2Fb%20c"] {
        call(api, &format!("PUT /api/queues/%2F/{queue}"), &fields, "{}").await;
    }
    let message = json!({"properties": {}, "routing_key": "jobs", "payload": "x", "payload_encoding": "string"});
    for _ in 0..3 {
        call(api, "POST /api/exchanges/%2F/amq.default/publish", &fields, &message).await;
    }
    let secure = certificates.front(api).await;
    let rabbit = |rest: &str| {
        format!(
            "rabbitmq: {{url: 'https://{secure}', ca-file: ca.pem, username: scaler, password: hunter2, {rest}}}"
        )
    };
    let both = rabbit("queues: [jobs, a/b c]");
    until("the statistics have caught up", async || probe(&yard, &both).await == "is 3").await;
    let cases = [
        (rabbit("queue: a/b c"), "is 0"),
        (rabbit("queue: jbos"), "queue jbos: the server answers 404"),
        (rabbit("queue: jobs").replace("hunter2", "hunter22"), "the server answers 401"),
    ];
    expect(&yard, &cases).await;
    let _consumer = take_one(stomp).await;
    until("one is in flight", async || {
        probe(&yard, &rabbit("queue: jobs")).await == "is 3, with 1 in flight"
    })
    .await;
}
