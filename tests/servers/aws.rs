//! SQS and CloudWatch, as moto's server plays them.

use std::{net::SocketAddr, process::Command};

use jiff::{Timestamp, ToSpan};
use serde_json::{Value, json};
use tidegate_tests::{Certificates, Process, free_address};

use crate::{call, expect, yard_with};

pub(crate) struct Moto {
    pub(crate) address: SocketAddr,
    _process: Process,
}

impl Moto {
    pub(crate) async fn start(queues: &[&str]) -> Self {
        let (address, mut command) = (free_address(), Command::new("moto_server"));
        command.args(["-H", "127.0.0.1", "-p", &address.port().to_string()]);
        command.env("AWS_EC2_METADATA_DISABLED", "true");
        let moto = Self { address, _process: Process::listening(&mut command, address).await };
        for name in queues {
            moto.sqs("CreateQueue", name, json!({"QueueName": name})).await;
        }
        moto
    }

    pub(crate) async fn sqs(&self, action: &str, queue: &str, mut body: Value) {
        body["QueueUrl"] = format!("http://{}/123456789012/{queue}", self.address).into();
        let target = format!("X-Amz-Target: AmazonSQS.{action}");
        let fields = [&*target, "Content-Type: application/x-amz-json-1.0", &scope("sqs")];
        call(self.address, "POST /", &fields, body).await;
    }

    pub(crate) async fn send(&self, queue: &str, tens: u32) {
        let entries: Vec<_> =
            (0..10).map(|id| json!({"Id": format!("m{id}"), "MessageBody": "x"})).collect();
        for _ in 0..tens {
            self.sqs("SendMessageBatch", queue, json!({"Entries": entries})).await;
        }
    }
}

/// moto takes the service and the region from this, and checks no signature.
fn scope(service: &str) -> String {
    format!(
        "Authorization: AWS4-HMAC-SHA256 Credential=dummy/20260101/eu-west-1/{service}/aws4_request, SignedHeaders=host, Signature=0"
    )
}

#[tokio::test]
#[ignore = "needs moto; see tests/servers/run"]
async fn sqs_adds_up_queues_and_sees_messages_in_flight() {
    let (moto, certificates) =
        (Moto::start(&["live-sms", "live-email"]).await, Certificates::default());
    moto.send("live-sms", 2).await;
    moto.send("live-email", 1).await;
    moto.sqs(
        "ReceiveMessage",
        "live-email",
        json!({"MaxNumberOfMessages": 3, "VisibilityTimeout": 600}),
    )
    .await;
    let (plain, secure) = (moto.address, certificates.front(moto.address).await);
    let sqs = |rest: &str| format!("sqs: {{endpoint: 'https://{secure}', {rest}}}");
    let cases = [
        (sqs("ca-file: ca.pem, prefix: live-, queues: [sms, email]"), "is 27, with 3 in flight"),
        (format!("sqs: 'http://{plain}/123456789012/live-sms'"), "is 20"),
        (sqs("ca-file: ca.pem, queue: sms"), "queue sms: the server answers 400"),
        (sqs("queue: live-sms"), "invalid peer certificate"),
    ];
    expect(&yard_with(&certificates), &cases).await;
}

#[tokio::test]
#[ignore = "needs moto; see tests/servers/run"]
async fn cloudwatch_gives_the_busiest_of_the_last_five_minutes() {
    let (moto, certificates) = (Moto::start(&[]).await, Certificates::default());
    for (space, dimension, name, minutes_ago, count) in [
        ("ELB", "LoadBalancerName", "classic", 1, 900),
        ("ELB", "LoadBalancerName", "classic", 3, 7600),
        ("ELB", "LoadBalancerName", "classic", 9, 99_000),
        ("ApplicationELB", "LoadBalancer", "app/api/1", 2, 3000),
    ] {
        let datum = [
            "MetricName=RequestCount".to_owned(),
            format!("Dimensions.member.1.Name={dimension}"),
            format!("Dimensions.member.1.Value={name}"),
            format!("Timestamp={:.0}", Timestamp::now() - minutes_ago.minutes()),
            format!("Value={count}"),
        ];
        let datum = datum.map(|field| format!("&MetricData.member.1.{field}")).concat();
        let form = format!("Action=PutMetricData&Version=2010-08-01&Namespace=AWS/{space}{datum}");
        let fields = ["Content-Type: application/x-www-form-urlencoded", &scope("monitoring")];
        call(moto.address, "POST /", &fields, form).await;
    }
    let secure = certificates.front(moto.address).await;
    let watch = |name| {
        format!(
            "cloudwatch: {{endpoint: 'https://{secure}', ca-file: ca.pem, load-balancer: '{name}'}}"
        )
    };
    let cases = [
        (watch("classic"), "is 7600"),
        (
            watch("arn:aws:elasticloadbalancing:eu-west-1:123456789012:loadbalancer/app/api/1"),
            "is 3000",
        ),
        (watch("idle"), "0 (there are no datapoints"),
    ];
    expect(&yard_with(&certificates), &cases).await;
}
