//! Cloud Foundry, against a stand-in that follows the documents of its v3 API.

use std::time::Duration;

use serde_json::{Value, json};
use tidegate_tests::{Message, StandIn, Tidegate, reply, until};
use tokio::time::Instant;

#[derive(Default)]
struct Foundation {
    instances: u64,
    token: u32,
    logins: u32,
    is_deploying: bool,
    throttles: bool,
    stats_hang: bool,
    closed_until: Option<Instant>,
    calls_while_closed: u32,
}

fn answer(it: &mut Foundation, request: &Message) -> Option<String> {
    let (target, host) = (request.target(), request.field("host").unwrap());
    let error =
        |status, fields, detail| reply(status, fields, json!({"errors": [{"detail": detail}]}));
    let page = |name, guid, next: Option<String>| {
        let next = next.map(|href| json!({"href": href}));
        reply(
            200,
            &[],
            json!({"resources": [{"name": name, "guid": guid}], "pagination": {"next": next}}),
        )
    };
    it.calls_while_closed += u32::from(it.closed_until.is_some_and(|end| Instant::now() < end));
    match &*target {
        "/" => reply(200, &[], json!({"links": {"uaa": {"href": format!("http://{host}/uaa")}}})),
        "/uaa/oauth/token" => {
            it.logins += 1;
            let logins = [
                ("Basic c2NhbGVyOmh1bnRlcjI=", "grant_type=client_credentials"),
                ("Basic Y2Y6", "grant_type=password&username=ops&password=hunter2"),
            ];
            if !logins.contains(&(request.field("authorization").unwrap(), request.text())) {
                return reply(401, &[], json!({"error_description": "Bad credentials"}));
            }
            reply(
                200,
                &[],
                json!({"access_token": format!("token-{}", it.token), "expires_in": 600}),
            )
        }
        _ if request.field("authorization") != Some(&format!("Bearer token-{}", it.token)) => {
            error(401, &[], "Invalid Auth Token")
        }
        _ if std::mem::take(&mut it.throttles) => {
            it.closed_until = Some(Instant::now() + Duration::from_secs(3));
            error(429, &["Retry-After: 3"], "Rate Limit Exceeded")
        }
        "/v3/organizations?names=shop" => page("shop", "o", None),
        "/v3/spaces?names=live&organization_guids=o" => page("Live", "s", None),
        "/v3/apps?names=sender&space_guids=s" => {
            page("other", "x", Some(format!("http://{host}/v3/apps?page=2")))
        }
        "/v3/apps?page=2" => page("sender", "a", None),
        "/v3/apps/a/processes/web" => reply(200, &[], json!({"instances": it.instances})),
        "/v3/apps/a/processes/web/stats" if it.stats_hang => None,
        "/v3/apps/a/processes/web/stats" => reply(
            200,
            &[],
            json!({"resources": vec![json!({"state": "RUNNING"}); it.instances as usize]}),
        ),
        "/v3/apps/a/processes/web/actions/scale" if it.is_deploying => {
            error(422, &[], "Cannot scale this process while a deployment is in flight.")
        }
        "/v3/apps/a/processes/web/actions/scale" => {
            it.instances = request.text().parse::<Value>().unwrap()["instances"].as_u64().unwrap();
            reply(202, &[], json!({"instances": it.instances}))
        }
        _ => error(404, &[], "Unknown request"),
    }
}

async fn start(login: &str) -> (StandIn<Foundation>, Tidegate) {
    let api = StandIn::start(Foundation { instances: 1, ..Foundation::default() }, answer).await;
    let gate = Tidegate::up(&format!(
        "app: {{cloud-foundry: {{api: 'http://{}', org: shop, space: live, app: sender, {login}}}, \
         settings: {{policy: backlog, interval: 1s, cooldown: 1s}}, signals: {{jobs: {{command: cat jobs}}}}}}",
        api.address
    ))
    .await;
    gate.yard.write("jobs", "500");
    (api, gate)
}

async fn fails_with(gate: &Tidegate, cause: &str) {
    gate.until(cause, |app| app.error.as_ref().is_some_and(|it| it.contains(cause))).await;
}

#[tokio::test]
async fn a_process_scales_through_a_deployment_a_revoked_token_and_throttling() {
    let (api, gate) = start("client-id: scaler, client-secret: hunter2").await;
    gate.until("it has grown", |app| app.ready == 2).await;

    api.state().is_deploying = true;
    gate.yard.write("jobs", "750");
    fails_with(&gate, "while a deployment is in flight").await;
    (api.state().is_deploying, api.state().token) = (false, 1);
    gate.until("it has grown again", |app| app.ready == 3 && app.error.is_none()).await;

    api.state().throttles = true;
    gate.yard.write("jobs", "0");
    until("it is at zero", async || api.state().instances == 0).await;
    let seen = api.state();
    assert_eq!((seen.closed_until.is_some(), seen.calls_while_closed, seen.logins), (true, 0, 2));
}

#[tokio::test]
async fn a_user_logs_in_and_a_refused_login_is_not_repeated() {
    let (refusing, locked_out) = start("username: ops, password: wrong").await;
    fails_with(&locked_out, "cannot log in: the server answers 401 Unauthorized: Bad credentials")
        .await;
    let (api, gate) = start("username: ops, password: hunter2").await;
    gate.until("it has grown", |app| app.ready == 2).await;
    gate.yard.write("jobs", "0");
    until("it is at zero", async || api.state().instances == 0).await;
    let seen = refusing.state();
    assert_eq!((seen.logins, seen.instances), (1, 1));
}

#[tokio::test]
async fn states_that_never_come_do_not_stop_the_scaling() {
    let (api, gate) = start("client-id: scaler, client-secret: hunter2, timeout: 3s").await;
    api.state().stats_hang = true;
    gate.yard.write("jobs", "1000");
    until("it has grown", async || api.state().instances == 4).await;
}
