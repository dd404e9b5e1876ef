//! Admission, over TLS with the certificate that the autoscaler has published.

use std::sync::Arc;

use rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, pem::PemObject},
};
use serde_json::{Value, json};
use tidegate_tests::{free_address, until_some};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use tokio_rustls::TlsConnector;

use super::{Autoscaler, Scripted, decoded, deployment};

/// The response to a review of `object`, and the object as it is patched.
async fn review(cluster: &Scripted, autoscaler: &Autoscaler, mut object: Value) -> (Value, Value) {
    let bundle = |it: &Value| it["webhooks"][0]["clientConfig"]["caBundle"].clone();
    let configuration = cluster.api.until("mutating", |it| bundle(it).is_string()).await;
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_slice(&decoded(&bundle(&configuration))).unwrap()).unwrap();
    #[expect(deprecated, reason = "ring is the only provider that is built in")]
    let config = ClientConfig::builder().with_root_certificates(roots).with_no_client_auth();
    let connector = TlsConnector::from(Arc::new(config));
    let mut stream = until_some("the webhook has its certificate", async || {
        let tcp = TcpStream::connect(autoscaler.webhook).await.unwrap();
        connector.connect("tidegate-webhook.system.svc".try_into().unwrap(), tcp).await.ok()
    })
    .await;

    let request = json!({
        "uid": "7",
        "kind": {"group": "", "version": "v1", "kind": object["kind"]},
        "resource": {"group": "", "version": "v1", "resource": ""},
        "name": object["metadata"]["name"].as_str().unwrap_or_default(),
        "operation": "CREATE",
        "userInfo": {},
        "object": object,
    });
    let body =
        json!({"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "request": request})
            .to_string();
    let fields = format!("Content-Type: application/json\r\nContent-Length: {}", body.len());
    let request = format!("POST /review HTTP/1.0\r\n{fields}\r\n\r\n{body}");
    let mut reply = String::new();
    stream.write_all(request.as_bytes()).await.unwrap();
    stream.read_to_string(&mut reply).await.unwrap();
    let mut review: Value = serde_json::from_str(reply.split_once("\r\n\r\n").unwrap().1).unwrap();
    let response = review["response"].take();
    assert_eq!(response["uid"], "7");
    if !response["patch"].is_null() {
        let bytes: Vec<u8> = serde_json::from_value(response["patch"].clone()).unwrap();
        let patch: json_patch::Patch = serde_json::from_slice(&bytes).unwrap();
        json_patch::patch(&mut object, &patch).unwrap();
    }
    (response, object)
}

#[tokio::test]
async fn a_workload_is_stamped_and_its_pods_get_the_sidecar_once() {
    let cluster = Scripted::new().await;
    let defaults = json!({"data": {"container-concurrency": "3"}});
    cluster.api.put("configmaps/system/config-autoscaler", defaults);
    let autoscaler = cluster.autoscaler("a", free_address()).await;
    let review = async |object| review(&cluster, &autoscaler, object).await;
    let mut workload = deployment("cart");
    workload["spec"]["template"]["metadata"] = json!({"labels": {"app": "cart"}});

    let (_, stamped) = review(workload).await;
    assert_eq!(stamped, deployment("cart"));
    let mut pod = stamped["spec"]["template"].clone();
    json_patch::merge(&mut pod, &json!({"apiVersion": "v1", "kind": "Pod"}));
    let (_, pod) = review(pod).await;
    let sidecar = &pod["spec"]["containers"][1];
    assert!(sidecar["image"] == "ours" && sidecar["args"].to_string().contains("--concurrency=3"));
    for object in [stamped, pod] {
        let (response, _) = review(object).await;
        assert_eq!((&response["allowed"], &response["patch"]), (&json!(true), &Value::Null));
    }
}

#[tokio::test]
async fn r37_a_bad_value_is_refused_with_the_reason() {
    let cluster = Scripted::new().await;
    let autoscaler = cluster.autoscaler("a", free_address()).await;
    let mut workload = deployment("cart");
    workload["metadata"]["annotations"]["autoscaling.knative.dev/maxScale"] = "-1".into();
    let metadata = json!({"name": "config-autoscaler"});
    let data = json!({"stable-window": "1s"});
    let defaults =
        json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": metadata, "data": data});
    for (object, expected) in [(workload, "knative.dev/maxScale: "), (defaults, "from 6s to 1h")] {
        let (response, _) = review(&cluster, &autoscaler, object).await;
        let message = response["status"]["message"].as_str().unwrap();
        assert!(response["allowed"] == false && message.contains(expected), "{message}");
    }
}
