//! An API server that only stores objects, and fails as a test tells it to.

use std::{collections::BTreeMap, convert::Infallible, net::SocketAddr, sync::Arc};

use axum::{
    Json, Router,
    body::{Body, Bytes},
    extract::{Query, State},
    response::{IntoResponse, Response},
};
use futures_util::stream;
use http::{HeaderMap, Method, StatusCode, Uri};
use serde_json::{Value, json};
use tidegate_tests::until_some;
use tokio::{net::TcpListener, sync::watch};

type Parameters = BTreeMap<String, String>;

/// Objects go by `plural/namespace/name`.
#[derive(Clone)]
pub(super) struct ApiServer {
    pub(super) address: SocketAddr,
    store: Arc<watch::Sender<Store>>,
}

#[derive(Default)]
pub(super) struct Store {
    objects: BTreeMap<String, Value>,
    /// Each object's key, and its states before and after. The version is the number of these.
    changes: Vec<(String, Value, Value)>,
    /// Watches from before this version have expired, and miss what has happened since.
    oldest_version: usize,
    pub(super) is_down: bool,
    /// The statuses that the next writes to a count get.
    pub(super) scale_faults: Vec<u16>,
    /// Who has written what, as `user METHOD key/subresource`.
    pub(super) writes: Vec<String>,
}

impl ApiServer {
    pub(super) async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let server = Self { address: listener.local_addr().unwrap(), store: Arc::default() };
        let router = Router::new().fallback(serve).with_state(server.clone());
        tokio::spawn(axum::serve(listener, router).into_future());
        server
    }

    pub(super) fn with<T>(&self, change: impl FnOnce(&mut Store) -> T) -> T {
        let mut outcome = None;
        self.store.send_modify(|store| outcome = Some(change(store)));
        outcome.unwrap()
    }

    /// Makes an object, or merges `patch` into it.
    pub(super) fn put(&self, key: &str, patch: Value) {
        self.with(|store| store.merge(key, &patch));
    }

    pub(super) fn get(&self, key: &str) -> Value {
        self.store.borrow().objects.get(key).cloned().unwrap_or_default()
    }

    /// Waits for an object whose key starts with `prefix`.
    pub(super) async fn until(&self, prefix: &str, check: impl Fn(&Value) -> bool) -> Value {
        until_some(&format!("{prefix} is as expected"), async || {
            let store = self.store.borrow();
            let mut objects = store.objects.iter();
            objects.find(|(key, it)| key.starts_with(prefix) && check(it)).map(|it| it.1.clone())
        })
        .await
    }
}

impl Store {
    pub(super) fn merge(&mut self, key: &str, patch: &Value) -> Value {
        let mut object = self.objects.get(key).cloned().unwrap_or_default();
        json_patch::merge(&mut object, patch);
        self.set(key, object)
    }

    /// `Null` removes the object.
    pub(super) fn set(&mut self, key: &str, mut object: Value) -> Value {
        let old = self.objects.remove(key).unwrap_or_default();
        if !object.is_null() {
            let [_, namespace, name] = key.split('/').collect::<Vec<_>>()[..] else {
                panic!("{key}")
            };
            let version = (self.changes.len() + 1).to_string();
            let uid = old["metadata"]["uid"].as_str().unwrap_or(&version);
            let ours = json!({"name": name, "namespace": namespace, "uid": uid, "resourceVersion": version});
            json_patch::merge(&mut object["metadata"], &ours);
            self.objects.insert(key.into(), object.clone());
        }
        self.changes.push((key.into(), old, object.clone()));
        object
    }

    pub(super) fn expire_watches(&mut self) {
        self.oldest_version = self.changes.len();
    }

    fn write(
        &mut self,
        method: &Method,
        key: &str,
        part: &str,
        kind: &str,
        body: Value,
    ) -> Response {
        let old = self.objects.get(key).cloned().unwrap_or_default();
        let version = &body["metadata"]["resourceVersion"];
        if let Some(status) = self.scale_faults.pop_if(|_| part == "scale") {
            return failure(status);
        }
        if (method == Method::POST && !old.is_null())
            || (!version.is_null() && *version != old["metadata"]["resourceVersion"])
        {
            return failure(409);
        }
        let stored = match *method {
            Method::POST | Method::PUT => self.set(key, body),
            _ if kind.contains("apply") && part.is_empty() => self.set(key, body),
            _ if old.is_null() => return failure(404),
            Method::DELETE => self.set(key, Value::Null),
            _ if part == "scale" => {
                let entry =
                    json!({"manager": "tidegate", "fieldsV1": {"f:spec": {"f:replicas": {}}}});
                let metadata = json!({"managedFields": [entry], "generation": self.changes.len()});
                self.merge(key, &json!({"metadata": metadata, "spec": body["spec"]}))
            }
            _ => self.merge(key, &body),
        };
        shown(stored, part)
    }
}

fn shown(object: Value, part: &str) -> Response {
    let count = json!({"replicas": object["spec"]["replicas"]});
    let scale = json!({"apiVersion": "autoscaling/v1", "kind": "Scale", "metadata": object["metadata"], "spec": count, "status": count});
    Json(if part == "scale" { scale } else { object }).into_response()
}

/// A kubeconfig's server has its user's name as a path, so that writes can be told apart.
async fn serve(
    State(server): State<ApiServer>,
    Query(query): Query<Parameters>,
    method: Method,
    uri: Uri,
    fields: HeaderMap,
    body: Bytes,
) -> Response {
    let segments: Vec<_> = uri.path().split('/').skip(1).collect();
    let (user, namespace, rest) = match &segments[..] {
        [user, "api", _, "namespaces", namespace, rest @ ..]
        | [user, "apis", _, _, "namespaces", namespace, rest @ ..] => {
            (user, Some(*namespace), rest)
        }
        [user, "api", _, rest @ ..] | [user, "apis", _, _, rest @ ..] => (user, None, rest),
        _ => return failure(404),
    };
    if server.store.borrow().is_down {
        return failure(503);
    }
    let (plural, part) = (rest[0], rest.get(2).copied().unwrap_or_default());
    if method == Method::GET && rest.len() == 1 {
        let prefix = namespace.map_or(format!("{plural}/"), |it| format!("{plural}/{it}/"));
        return if query.contains_key("watch") {
            watch(&server, prefix, query)
        } else {
            list(&server, &prefix, &query)
        };
    }
    let body: Value = serde_json::from_slice(&body).unwrap_or_default();
    let generated = format!("e{}", rand::random::<u32>());
    let name = rest.get(1).copied().or(body["metadata"]["name"].as_str()).unwrap_or(&generated);
    let key = format!("{plural}/{}/{name}", namespace.unwrap_or_default());
    if method == Method::GET {
        let object = server.get(&key);
        return if object.is_null() { failure(404) } else { shown(object, part) };
    }
    let kind = fields.get("content-type").map_or("", |kind| kind.to_str().unwrap());
    server.with(|store| {
        store.writes.push(format!("{user} {method} {key}/{part}"));
        store.write(&method, &key, part, kind, body)
    })
}

fn list(server: &ApiServer, prefix: &str, query: &Parameters) -> Response {
    let store = server.store.borrow();
    let objects =
        store.objects.iter().filter(|(key, it)| key.starts_with(prefix) && selects(query, it));
    let items: Vec<_> = objects.map(|(_, object)| object).collect();
    let metadata = json!({"resourceVersion": store.changes.len().to_string()});
    Json(json!({"metadata": metadata, "items": items})).into_response()
}

fn watch(server: &ApiServer, prefix: String, query: Parameters) -> Response {
    let start =
        (server.store.subscribe(), Some(query["resourceVersion"].parse::<usize>().unwrap()));
    let lines = stream::unfold(start, move |(mut store, version)| {
        let (prefix, query) = (prefix.clone(), query.clone());
        async move {
            let version = version?;
            let seen = store.wait_for(|it| it.is_down || it.changes.len() > version).await.ok()?;
            if seen.is_down {
                return None;
            }
            let (key, old, new) = &seen.changes[version];
            let (event, next) = match (selects(&query, old), selects(&query, new)) {
                _ if version < seen.oldest_version => (Some(("ERROR", status(410))), None),
                _ if !key.starts_with(&prefix) => (None, Some(version + 1)),
                (_, true) => (Some(("MODIFIED", new.clone())), Some(version + 1)),
                (was, _) => (was.then(|| ("DELETED", old.clone())), Some(version + 1)),
            };
            drop(seen);
            let line = event
                .map(|(kind, object)| format!("{}\n", json!({"type": kind, "object": object})));
            Some((Ok::<_, Infallible>(line.unwrap_or_default()), (store, next)))
        }
    });
    Body::from_stream(lines).into_response()
}

fn selects(query: &Parameters, object: &Value) -> bool {
    let (metadata, labels) = (&object["metadata"], &object["metadata"]["labels"]);
    let has_label = |selector: &String| match selector.split_once('=') {
        Some((key, value)) => labels[key] == value,
        None => labels[selector].is_string(),
    };
    let has_name =
        |selector: &String| selector.strip_prefix("metadata.name=") == metadata["name"].as_str();
    !object.is_null()
        && query.get("labelSelector").is_none_or(has_label)
        && query.get("fieldSelector").is_none_or(has_name)
}

fn status(code: u16) -> Value {
    let reason = StatusCode::from_u16(code).unwrap().canonical_reason().unwrap().replace(' ', "");
    json!({"kind": "Status", "status": "Failure", "code": code, "reason": reason, "message": "scripted"})
}

fn failure(code: u16) -> Response {
    (StatusCode::from_u16(code).unwrap(), [("retry-after", "1")], Json(status(code)))
        .into_response()
}
