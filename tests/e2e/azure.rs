//! Service Bus and App Service, against stand-ins that follow Microsoft's documents.

use std::time::SystemTime;

use base64::{Engine, engine::general_purpose::STANDARD};
use percent_encoding::percent_decode_str;
use ring::hmac;
use serde_json::{Value, json};
use tidegate_tests::{Certificates, Message, StandIn, Tidegate, Yard, probe, reply, until};

const KEY: &str = "c2VjcmV0K2tleQ==";
const PLAN: &str = "/subscriptions/sub/resourceGroups/shop/providers/Microsoft.Web/serverfarms/billing?api-version=2024-04-01";

fn decoded(text: &str) -> String {
    percent_decode_str(text).decode_utf8().unwrap().into_owned()
}

fn is_signed(request: &Message) -> Option<bool> {
    let token = request.field("authorization")?.strip_prefix("SharedAccessSignature ")?;
    let field = |name| token.split('&').find_map(|pair| pair.strip_prefix(name));
    let (resource, expiry) = (field("sr=")?, field("se=")?);
    let key = hmac::Key::new(hmac::HMAC_SHA256, KEY.as_bytes());
    let signature = STANDARD.decode(decoded(field("sig=")?)).ok()?;
    hmac::verify(&key, format!("{resource}\n{expiry}").as_bytes(), &signature).ok()?;
    let asked = format!("https://{}{}", request.field("host")?, request.target());
    let is_fresh = expiry.parse::<u64>().ok()? > SystemTime::UNIX_EPOCH.elapsed().ok()?.as_secs();
    Some(is_fresh && field("skn=")? == "scaler" && asked.starts_with(&decoded(resource)))
}

fn service_bus(active: &mut u32, request: &Message) -> Option<String> {
    let entry = |kind: &str, inside: &str| {
        let space = "http://schemas.microsoft.com/netservices/2010/10/servicebus/connect";
        let content =
            format!("<{kind} xmlns='{space}'><MessageCount>99999</MessageCount>{inside}</{kind}>");
        reply(
            200,
            &[],
            format!(
                "<entry xmlns='http://www.w3.org/2005/Atom'><content>{content}</content></entry>"
            ),
        )
    };
    let counts = |p: &str| {
        format!(
            "<CountDetails xmlns:{p}='http://schemas.microsoft.com/netservices/2011/06/servicebus'>\
             <{p}:DeadLetterMessageCount>5</{p}:DeadLetterMessageCount>\
             <{p}:ActiveMessageCount>{active}</{p}:ActiveMessageCount></CountDetails>"
        )
    };
    let error = |code, detail| {
        reply(code, &[], format!("<Error><Code>{code}</Code><Detail>{detail}</Detail></Error>"))
    };
    match request.target().strip_suffix("?api-version=2021-05").unwrap() {
        _ if is_signed(request) != Some(true) => error(401, "SubCode=40103. InvalidSignature"),
        "/jobs" => entry("QueueDescription", &counts("d2p1")),
        "/bare" => entry("QueueDescription", ""),
        "/orders/subscriptions/billing" => entry("SubscriptionDescription", &counts("d3p1")),
        path if path.starts_with("/orders/") => error(404, "The entity was not found"),
        _ => reply(
            200,
            &[],
            "<feed xmlns='http://www.w3.org/2005/Atom'><title>Publicly Listed Services</title></feed>",
        ),
    }
}

fn bus_source(host: &str, key: &str, rest: &str) -> String {
    let connection =
        format!("Endpoint=sb://{host}/;SharedAccessKeyName=scaler;SharedAccessKey={key}");
    format!("service-bus: {{connection-string: '{connection}', {rest}}}")
}

#[tokio::test]
async fn service_bus_counts_active_messages_and_takes_no_absence_for_zero() {
    let (yard, certificates) = (Yard::default(), Certificates::default());
    let host = certificates.front(StandIn::start(42, service_bus).await.address).await;
    yard.write("ca.pem", &certificates.authority);
    for (key, entity, expected) in [
        (KEY, "queue: jobs", "is 42"),
        (KEY, "topic: orders, subscription: billing", "is 42"),
        (KEY, "queue: jbos", "jbos does not exist"),
        (KEY, "topic: orders, subscription: other", "orders/subscriptions/other does not exist"),
        (KEY, "queue: bare", "the reply has no ActiveMessageCount"),
        ("d3Jvbmc=", "queue: jobs", "InvalidSignature"),
    ] {
        let said =
            probe(&yard, &bus_source(&host, key, &format!("ca-file: ca.pem, {entity}"))).await;
        assert!(said.ends_with(expected), "{entity}: {said}");
    }
}

#[derive(Default)]
struct Manager {
    capacity: u64,
    token: u32,
    /// A new capacity, and the polls until it applies.
    pending: Option<(u64, u32)>,
    /// How the next writes end, last first. Any other gives a status URL and succeeds.
    script: Vec<&'static str>,
    writes: Vec<u64>,
}

fn plan(capacity: u64) -> Value {
    json!({"location": "westeurope", "sku": {"name": "S1", "capacity": capacity}, "properties": {"maximumNumberOfWorkers": 4}})
}

fn resource_manager(manager: &mut Manager, request: &Message) -> Option<String> {
    let (target, host) = (request.target(), request.field("host").unwrap());
    if target == "/tenant/oauth2/v2.0/token" {
        let form = "grant_type=client_credentials&client_id=id&client_secret=hunter2&scope=https://management.azure.com/.default";
        assert_eq!(decoded(request.text()), form);
        manager.token += 1;
        return reply(
            200,
            &[],
            json!({"access_token": format!("token-{}", manager.token), "expires_in": 2}),
        );
    }
    if request.field("authorization") != Some(&format!("Bearer token-{}", manager.token)) {
        return reply(401, &[], json!({"error": {"message": "expired"}}));
    }
    if request.first_line.starts_with(b"PUT") {
        let sent: Value = serde_json::from_slice(&request.body).unwrap();
        let capacity = sent["sku"]["capacity"].as_u64().unwrap();
        assert_eq!((&*target, sent, manager.pending), (PLAN, plan(capacity), None));
        manager.writes.push(capacity);
        let link = match manager.script.pop() {
            Some("throttled") => return reply(429, &["Retry-After: 1"], ""),
            Some("failed") => format!("Azure-AsyncOperation: https://{host}/failed"),
            Some("location") => format!("Location: https://{host}/location"),
            _ => format!("Azure-AsyncOperation: https://{host}/status"),
        };
        manager.pending = (!link.ends_with("failed")).then_some((capacity, 2));
        return reply(202, &[&link, "Retry-After: 0"], "");
    }
    if let Some((capacity, polls)) = manager.pending.as_mut().filter(|_| target != PLAN) {
        *polls -= 1;
        manager.capacity = if *polls == 0 { *capacity } else { manager.capacity };
    }
    manager.pending.take_if(|(_, polls)| *polls == 0);
    match (&*target, manager.pending.is_some()) {
        (PLAN, _) => reply(200, &[], plan(manager.capacity)),
        ("/failed", _) => reply(
            200,
            &[],
            json!({"status": "Failed", "error": {"message": "no room in the region"}}),
        ),
        ("/status", true) => reply(200, &["Retry-After: 0"], json!({"status": "InProgress"})),
        ("/status", false) => reply(200, &[], json!({"status": "Succeeded"})),
        ("/location", is_pending) => {
            reply(if is_pending { 202 } else { 200 }, &["Retry-After: 0"], "")
        }
        _ => reply(404, &[], ""),
    }
}

#[tokio::test]
async fn a_plan_follows_a_subscriptions_backlog_by_rules() {
    let (yard, certificates) = (Yard::default(), Certificates::default());
    let trust = format!("ca-file: {}", yard.write("ca.pem", &certificates.authority).display());
    let script = vec!["location", "failed", "throttled"];
    let manager =
        StandIn::start(Manager { capacity: 2, script, ..Manager::default() }, resource_manager)
            .await;
    let bus = StandIn::start(900, service_bus).await;
    let (azure, bus_host) =
        (certificates.front(manager.address).await, certificates.front(bus.address).await);
    let orders =
        bus_source(&bus_host, KEY, &format!("{trust}, topic: orders, subscription: billing"));
    let gate = Tidegate::up(&format!(
        "app: {{app-service: {{tenant: tenant, client-id: id, client-secret: hunter2, subscription: sub, \
         resource-group: shop, plan: billing, authority: 'https://{azure}', endpoint: 'https://{azure}', {trust}}}, \
         signals: {{orders: {{{orders}}}}}, settings: {{policy: rules, interval: 1s, window: 3s, min-samples: 2, \
         cooldown: 2s, scale-up-when: mean(orders) > 500, scale-down-when: max(orders) < 300}}}}"
    ))
    .await;

    until("the plan is at its ceiling", async || manager.state().capacity == 4).await;
    gate.process.says("the change has ended as Failed: no room in the region").await;
    *bus.state() = 0;
    until("the plan is at its floor", async || manager.state().capacity == 1).await;

    assert_eq!(gate.counts("app").await, [3, 4, 3, 2, 1]);
    let explained = gate.command("explain app").await.unwrap();
    let rise =
        "Scaled from 2 to 3: `scale-up-when` holds: mean(orders) > 500 (orders is 900, mean 900,";
    assert!(explained.contains(rise), "{explained}");
    assert!(manager.state().token > 1 && manager.state().writes.ends_with(&[3, 2, 1]));
    assert!(!gate.process.output().contains("hunter2"));
}
