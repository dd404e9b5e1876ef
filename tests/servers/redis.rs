use std::process::Command;

use tidegate_tests::{Certificates, Process, free_address};

use crate::{expect, output, yard_with};

#[tokio::test]
#[ignore = "needs Redis; see tests/servers/run"]
async fn lists_celery_queues_and_streams_are_counted() {
    let (yard, plain, secure) =
        (yard_with(&Certificates::default()), free_address(), free_address().port());
    let options = format!(
        "--bind 127.0.0.1 --port {} --requirepass hunter2 --tls-port {secure} \
         --tls-cert-file server.pem --tls-key-file server.key --tls-auth-clients no",
        plain.port()
    );
    let mut command = Command::new("redis-server");
    let _server =
        Process::listening(command.args(options.split(' ')).current_dir(yard.path()), plain).await;
    for line in [
        "RPUSH jobs a b c",
        "RPUSH taken a",
        "RPUSH celery a",
        "RPUSH celery\x06\x163 a b",
        "RPUSH celery\x06\x169 a b c d",
        "HSET unacked tag task",
        "XADD events 1 a b",
        "XADD events 2 a b",
        "XADD events 3 a b",
        "XADD events 4 a b",
        "XGROUP CREATE events mailer 0",
        "XGROUP CREATE events lost 2",
        "XREADGROUP GROUP mailer one COUNT 3 STREAMS events >",
        "XACK events mailer 1",
    ] {
        let mut client = Command::new("redis-cli");
        output(
            client
                .args(["-e", "-a", "hunter2", "-p", &plain.port().to_string()])
                .args(line.split(' ')),
        )
        .await;
    }
    let redis = |rest: &str| format!("redis: {{url: 'redis://:hunter2@{plain}', {rest}}}");
    let over_tls = |rest: &str| {
        format!("redis: {{url: 'rediss://localhost:{secure}', password: hunter2, {rest}}}")
    };
    let cases = [
        (redis("list: jobs, in-flight-list: taken"), "is 3, with 1 in flight"),
        (redis("celery: celery"), "is 7, with 1 in flight"),
        (redis("stream: events, group: mailer"), "is 3, with 2 in flight"),
        (redis("stream: events"), "is 4"),
        (redis("stream: events, group: lost"), "cannot tell the lag"),
        (redis("stream: events, group: other"), "there is no group other"),
        (redis("list: events"), "WRONGTYPE"),
        (redis("list: jbos"), "Redis gives 0 for a misspelt key too"),
        (redis("list: jobs").replace("hunter2", "hunter22"), "FAILED: redis: cannot use"),
        (over_tls("ca-file: ca.pem, list: jobs"), "is 3"),
        (over_tls("list: jobs"), "invalid peer certificate"),
    ];
    expect(&yard, &cases).await;
}
