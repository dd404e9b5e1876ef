//! One object that cannot be read must not fail the list that it is in.

use std::borrow::Cow;

use kube::{Resource, api::ObjectMeta};
use serde::{Deserialize, Deserializer, de::DeserializeOwned};
use serde_json::Value;
use tracing::warn;

/// kube's `DeserializeGuard` gives up when the fault is in the metadata, which tenants write too.
#[derive(Clone, Debug)]
pub(super) struct Lenient<K>(pub(super) Result<K, Box<ObjectMeta>>);

impl<'de, K: DeserializeOwned> Deserialize<'de> for Lenient<K> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let object = Value::deserialize(deserializer)?;
        Ok(Self(K::deserialize(&object).map_err(|error| {
            let text = |field: &str| object["metadata"][field].as_str().map(str::to_owned);
            let [namespace, name, resource_version] =
                ["namespace", "name", "resourceVersion"].map(text);
            warn!(namespace, name, "skipping an object that cannot be read: {error}");
            Box::new(ObjectMeta { namespace, name, resource_version, ..ObjectMeta::default() })
        })))
    }
}

impl<K: Resource<DynamicType = ()>> Resource for Lenient<K> {
    type DynamicType = ();
    type Scope = K::Scope;

    fn kind(_: &()) -> Cow<'_, str> {
        K::kind(&())
    }

    fn group(_: &()) -> Cow<'_, str> {
        K::group(&())
    }

    fn version(_: &()) -> Cow<'_, str> {
        K::version(&())
    }

    fn plural(_: &()) -> Cow<'_, str> {
        K::plural(&())
    }

    fn meta(&self) -> &ObjectMeta {
        self.0.as_ref().map_or_else(|metadata| &**metadata, K::meta)
    }

    fn meta_mut(&mut self) -> &mut ObjectMeta {
        self.0.as_mut().map_or_else(|metadata| &mut **metadata, K::meta_mut)
    }
}
