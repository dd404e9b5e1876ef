//! A notification service: a sender on two SQS queues, and scheduled jobs in PostgreSQL.

use jiff::Timestamp;
use serde_json::{Value, json};
use tidegate_tests::Tidegate;

use crate::{aws::Moto, postgres::Postgres};

#[tokio::test]
#[ignore = "needs moto and PostgreSQL; see tests/servers/run"]
async fn workers_rise_before_a_job_follow_the_backlog_and_step_down() {
    let (moto, database) = tokio::join!(Moto::start(&["sms", "email"]), Postgres::start());
    let gate = Tidegate::up(&format!(
        "app: {{worker: true, command: sleep 600, signals: {{\
         queued: {{sqs: {{endpoint: 'http://{}', queues: [sms, email]}}, per-replica: 25}}, \
         scheduled: {{kind: scheduled, per-replica: 2500, postgres: {{url: '{}', \
         query: 'SELECT size, extract(epoch FROM due - now()) FROM jobs'}}}}}}, \
         settings: {{policy: backlog, interval: 1s, cooldown: 8s, min-scale: 1, max-scale: 20}}}}",
        moto.address, database.url
    ))
    .await;
    gate.until("one worker runs", |app| app.ready == 1).await;

    database.run("INSERT INTO jobs VALUES (20000, now() + '55 s'), (90000, now() + '1 h')").await;
    let risen = gate.until("the job is expected", |app| app.ready == 4).await;
    assert_eq!(risen.leading_signal.as_deref(), Some("scheduled"));
    assert_eq!(database.run("SELECT bool_and(due > now()) FROM jobs").await, "t");

    moto.send("sms", 9).await;
    moto.send("email", 6).await;
    database.run("DELETE FROM jobs WHERE size = 20000").await;
    let risen = gate.until("the backlog is followed", |app| app.ready == 6).await;
    assert_eq!(risen.leading_signal.as_deref(), Some("queued"));

    for queue in ["sms", "email"] {
        moto.sqs("PurgeQueue", queue, json!({})).await;
    }
    gate.until("it is back at its minimum", |app| app.ready == 1 && app.stopping == 0).await;
    assert!(gate.counts("app").await.ends_with(&[6, 5, 4, 3, 2, 1]));
    let decisions = gate.decisions("app").await;
    let second = |from: Option<u64>, to: u64| {
        let is_it = |it: &&Value| it["to"] == to && from.is_none_or(|from| it["from"] == from);
        decisions.iter().find(is_it).unwrap()["time"]
            .as_str()
            .unwrap()
            .parse::<Timestamp>()
            .unwrap()
            .as_second()
    };
    assert!(second(Some(6), 5) - second(None, 6) > 8, "it has not waited for the cooldown");
}
