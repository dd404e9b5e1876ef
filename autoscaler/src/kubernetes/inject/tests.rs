use super::{file::inject_text, *};

/// A Deployment that has opted in. `annotations` and `pod` are the insides of YAML maps.
fn manifest(annotations: &str, pod: &str) -> String {
    format!(
        "apiVersion: apps/v1\nkind: Deployment\n\
         metadata: {{name: cart, labels: {{tidegate.dev/enabled: 'true'}}, annotations: {{{annotations}}}}}\n\
         spec: {{template: {{spec: {{{pod}}}}}}}\n"
    )
}

fn app(fields: &str) -> String {
    format!("containers: [{{name: app, ports: [{{name: web, containerPort: 8000}}], {fields}}}]")
}

/// The pod's spec, and the warnings.
fn injected(annotations: &str, pod: &str) -> (Value, Vec<String>) {
    let injected = inject_text(&manifest(annotations, pod), "image").unwrap();
    let mut workload: Value = serde_saphyr::from_str(&injected.yaml).unwrap();
    (workload["spec"]["template"]["spec"].take(), injected.warnings)
}

fn flag<'a>(pod: &'a Value, name: &str) -> &'a str {
    let arguments = pod["containers"].as_array().unwrap().last().unwrap()["args"].as_array();
    let value = |it: &'a Value| it.as_str()?.strip_prefix(&format!("--{name}="));
    arguments.unwrap().iter().find_map(value).unwrap()
}

fn checks(pod: &Value) -> Value {
    serde_json::from_str(flag(pod, "readiness-probe")).unwrap()
}

#[test]
fn the_apps_probe_moves_behind_the_sidecar_and_keeps_its_timing() {
    let probe =
        "readinessProbe: {httpGet: {port: web, path: /$(x)}, periodSeconds: 7, timeoutSeconds: 3}";
    let (pod, warnings) = injected("tidegate.dev/container-concurrency: '4'", &app(probe));
    let (own, sidecar) = (&pod["containers"][0], &pod["containers"][1]);
    assert_eq!((flag(&pod, "upstream"), flag(&pod, "concurrency")), ("127.0.0.1:8000", "4"));
    let get = json!({"port": 8000, "path": "/$$(x)"});
    assert_eq!(checks(&pod), json!([{"httpGet": get, "periodSeconds": 1, "timeoutSeconds": 3}]));
    assert_eq!((&own["readinessProbe"], warnings), (&Value::Null, vec![]));
    assert_eq!(sidecar["readinessProbe"]["periodSeconds"], 7);
    assert_eq!(sidecar["readinessProbe"]["httpGet"]["port"], 18012);
    assert_eq!(pod["initContainers"], Value::Null);
}

#[test]
fn r25_the_sidecar_learns_what_to_ignore() {
    let rules =
        "tidegate.dev/ignore-paths: '/up, /$x/*', tidegate.dev/ignore-user-agents: Prometheus";
    let (pod, _) = injected(rules, &app(""));
    assert_eq!(
        [flag(&pod, "ignore-paths"), flag(&pod, "ignore-user-agents")],
        ["/up,/$$x/*", "Prometheus"]
    );
}

#[test]
fn every_container_waits_for_the_drain_and_has_its_own_grace_after_it() {
    let containers = "terminationGracePeriodSeconds: 45, containers: [
        {name: logs, livenessProbe: {tcpSocket: {port: 1}}, readinessProbe: {tcpSocket: {port: 1}, timeoutSeconds: 5}},
        {name: app, ports: [{name: metrics, containerPort: 9090}, {name: http, containerPort: 80}]}]";
    let (pod, _) = injected("tidegate.dev/drain-timeout: 2m", &containers.replace('\n', ""));
    assert_eq!(pod["terminationGracePeriodSeconds"], 45 + 20 + 120);
    for container in &pod["containers"].as_array().unwrap()[..2] {
        assert_eq!(container["lifecycle"]["preStop"]["httpGet"]["path"], "/wait-for-drain");
    }
    assert_eq!(pod["containers"][0]["livenessProbe"]["terminationGracePeriodSeconds"], 45);
    assert!(pod["containers"][0]["readinessProbe"].is_object());
    let ports = [0, 1].map(|index| checks(&pod)[index]["tcpSocket"]["port"].clone());
    assert_eq!(ports, [1, 80]);
    assert_eq!(pod["containers"][2]["readinessProbe"]["timeoutSeconds"], 5);
}

#[test]
fn a_hook_of_any_kind_is_kept_behind_the_drain() {
    for (hook, expected) in [
        ("exec: {command: [nginx, -s, quit]}", "-- nginx -s quit"),
        ("sleep: {seconds: 5}", "--sleep=5"),
        ("httpGet: {port: web, path: /bye}", r#"--call={"httpGet":{"path":"/bye","port":8000}"#),
    ] {
        let (pod, warnings) = injected("", &app(&format!("lifecycle: {{preStop: {{{hook}}}}}")));
        let command = pod["containers"][0]["lifecycle"]["preStop"]["exec"]["command"].clone();
        let command = serde_json::from_value::<Vec<String>>(command).unwrap().join(" ");
        let helper = "/var/run/tidegate/queue-proxy pre-stop --admin=18022";
        assert!(command.starts_with(&format!("{helper} {expected}")), "{command}");
        assert_eq!((&pod["initContainers"][0]["args"][0], warnings), (&json!("install"), vec![]));
    }
}

#[test]
fn what_cannot_move_stays_or_is_named() {
    for (fields, expected) in [
        ("readinessProbe: {exec: {command: [x]}}", "only the kubelet can run the readiness probe"),
        ("lifecycle: {preStop: {tcpSocket: {port: 1}}}", "the preStop hook of container app"),
    ] {
        let (pod, warnings) = injected("", &app(fields));
        assert!(warnings[0].contains(expected), "{warnings:?}");
        assert_eq!(pod["containers"][0]["readinessProbe"].is_object(), fields.contains("Probe"));
    }
}

#[test]
fn the_apps_port_is_named_found_or_guessed_aloud() {
    let two = "ports: [{name: a, containerPort: 1}, {name: b, containerPort: 2}]";
    for (annotation, fields, expected, is_guess) in [
        ("tidegate.dev/port: b", two, 2, false),
        ("tidegate.dev/port: '3'", two, 3, false),
        ("", two, 1, true),
        ("", "ports: [{containerPort: 53, protocol: UDP}, {containerPort: 4}]", 4, false),
        ("", "livenessProbe: {httpGet: {port: 5}}", 5, true),
        ("", "", 8080, true),
    ] {
        let (pod, warnings) =
            injected(annotation, &format!("containers: [{{name: app, {fields}}}]"));
        assert_eq!(flag(&pod, "upstream"), format!("127.0.0.1:{expected}"));
        assert_eq!(warnings.len(), usize::from(is_guess), "{fields}");
    }
}

#[test]
fn a_workload_that_cannot_work_is_refused_with_the_reason() {
    for (annotations, pod, expected) in [
        ("tidegate.dev/port: nope", app(""), "neither a port number nor"),
        ("tidegate.dev/port: '18012'", app(""), "the sidecar needs port 18012"),
        ("tidegate.dev/service: 1.a", app(""), "a Service cannot be named"),
        ("tidegate.dev/sidecar-resources: '{\"limit\": {}}'", app(""), "found `limit`"),
        ("", app("readinessProbe: {httpGet: {port: nope}}"), "has no port named \"nope\""),
        ("", format!("hostNetwork: true, {}", app("")), "`hostNetwork`"),
        ("", "containers: [{name: queue-proxy}]".into(), "needs the container name"),
        ("", "containers: 7".into(), "cannot be read"),
        ("", String::new(), "no containers"),
    ] {
        let refusal = inject_text(&manifest(annotations, &pod), "image").unwrap_err().to_string();
        assert!(
            refusal.starts_with("Deployment cart: ") && refusal.contains(expected),
            "{refusal}"
        );
    }
}

#[test]
fn a_second_pass_changes_nothing_and_opting_out_removes_the_stamp() {
    let text =
        manifest("tidegate.dev/port: web", &app("lifecycle: {preStop: {sleep: {seconds: 1}}}"));
    let once = inject_text(&text, "image").unwrap().yaml;
    assert_eq!(inject_text(&once, "image").unwrap().yaml, once);

    let injector = Injector { image: "image", flags: &[], defaults: &Defaults::default() };
    let mut workload: Value = serde_saphyr::from_str(&text).unwrap();
    let pod = workload["spec"]["template"]["spec"].clone();
    injector.stamp(&mut workload).unwrap();
    assert_eq!(workload["spec"]["template"]["metadata"]["labels"][SERVICE], "cart");
    workload["metadata"]["labels"][ENABLED] = "false".into();
    injector.stamp(&mut workload).unwrap();
    let bare = json!({"metadata": {"labels": {}, "annotations": {}}, "spec": pod});
    assert_eq!(workload["spec"]["template"], bare);
}

#[test]
fn a_file_keeps_its_other_documents_and_the_meaning_of_its_values() {
    let other = "# mine\nkind: Secret # as it is\n---\n";
    let env = "env: [{name: A, value: 'no'}, {name: B, value: '0644'}, {name: C, value: \"a\\n\"}]";
    let pod =
        format!("volumes: [{{name: v, secret: {{defaultMode: 0644}}}}], future: 1, {}", app(env));
    let yaml = inject_text(&format!("{other}{}", manifest("", &pod)), "image").unwrap().yaml;
    assert!(yaml.starts_with(other), "{yaml}");
    for kept in ["defaultMode: 420", "future: 1", "value: \"no\"", "value: \"0644\"", "\"a\\n\""] {
        assert!(yaml.contains(kept), "{kept}: {yaml}");
    }
    let refusal = |text: &str| inject_text(text, "image").unwrap_err().to_string();
    assert!(refusal(other).contains("no Deployment or StatefulSet has the label"));
    assert!(refusal(&format!("{other}a: b: c\n")).contains("line 4"));
    assert!(refusal(&manifest("", "").replace("'true'", "true")).contains("in quotes"));
}

#[test]
fn a_container_that_another_webhook_adds_is_not_taken_for_the_app() {
    let injector = Injector { image: "image", flags: &[], defaults: &Defaults::default() };
    let text = manifest("", "containers: [{name: app, ports: [{containerPort: 8000}]}]");
    let mut workload: Value = serde_saphyr::from_str(&text).unwrap();
    injector.stamp(&mut workload).unwrap();
    let pod = &mut workload["spec"]["template"];
    let mesh = json!({"name": "mesh", "ports": [{"name": "http", "containerPort": 4143}]});
    pod["spec"]["containers"].as_array_mut().unwrap().insert(0, mesh);
    injector.add_sidecar(pod).unwrap();
    assert_eq!(flag(&pod["spec"], "upstream"), "127.0.0.1:8000");
}

#[test]
fn a_pod_keeps_its_class_and_satisfies_the_quota_that_it_did() {
    for (resources, cpu) in [
        ("{}", [json!("25m"), Value::Null]),
        ("{requests: {cpu: 1m}, limits: {cpu: '2', memory: 1Gi}}", [json!("25m"), json!("1")]),
        ("{requests: {cpu: '2'}, limits: {cpu: '2', memory: 1Gi}}", [json!("250m"), json!("250m")]),
    ] {
        let (pod, _) = injected("", &app(&format!("resources: {resources}")));
        let sidecar = &pod["containers"][1]["resources"];
        assert_eq!(["requests", "limits"].map(|kind| sidecar[kind]["cpu"].clone()), cpu);
    }
}
