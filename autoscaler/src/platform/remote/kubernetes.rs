//! The `scale` subresource of a Deployment or a StatefulSet.

use std::{path::PathBuf, sync::Arc};

use anyhow::Context;
use async_trait::async_trait;
use k8s_openapi::api::apps::v1::{Deployment, StatefulSet};
use kube::{
    Api, Client, Config,
    api::{ApiResource, DynamicObject, Patch},
    config::{KubeConfigOptions, Kubeconfig},
};
use serde_json::json;
use tokio::sync::OnceCell;

use super::{Count, Operation, Remote};
use crate::{
    config::{Fault, Fields},
    kubernetes::as_manager,
};

struct Kubernetes {
    kind: ApiResource,
    namespace: Option<String>,
    name: String,
    kubeconfig: Option<PathBuf>,
    context: Option<String>,
    api: OnceCell<Api<DynamicObject>>,
}

pub(super) fn parse(fields: &mut Fields<'_>) -> Result<Arc<dyn Remote>, Fault> {
    fields.shorthand("name");
    fields.allow(&["namespace", "name", "kind", "kubeconfig", "context"])?;
    let kinds = [ApiResource::erase::<Deployment>(&()), ApiResource::erase::<StatefulSet>(&())];
    let kind = |text: &str| kinds.iter().find(|it| it.kind.eq_ignore_ascii_case(text)).cloned();
    let name = |text: &str| {
        let is_allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || "-.".contains(c);
        (text.starts_with(char::is_alphanumeric) && text.chars().all(is_allowed))
            .then(|| text.to_owned())
    };
    let expected = "lower-case letters, digits, `-` and `.`";
    Ok(Arc::new(Kubernetes {
        kind: fields
            .parsed("kind", "`Deployment` or `StatefulSet`", kind)?
            .unwrap_or(kinds[0].clone()),
        namespace: fields.parsed("namespace", expected, name)?,
        name: fields.parsed("name", expected, name)?.ok_or_else(|| fields.missing("name"))?,
        kubeconfig: fields.file("kubeconfig")?,
        context: fields.text("context")?,
        api: OnceCell::new(),
    }))
}

#[async_trait]
impl Remote for Kubernetes {
    async fn read(&self) -> anyhow::Result<Count> {
        let scale = self.api().await?.get_scale(&self.name).await.map_err(plainly)?;
        // Kubernetes leaves out a count of zero.
        let asked =
            scale.spec.context("the reply has no spec")?.replicas.unwrap_or(0).unsigned_abs();
        Ok(Count {
            asked,
            running: scale.status.map_or(0, |it| it.replicas.unsigned_abs()),
            most: None,
        })
    }

    async fn set(&self, count: u32) -> anyhow::Result<Option<Operation>> {
        let patch = Patch::Merge(json!({"spec": {"replicas": count}}));
        self.api().await?.patch_scale(&self.name, &as_manager(), &patch).await.map_err(plainly)?;
        Ok(None)
    }
}

impl Kubernetes {
    async fn api(&self) -> anyhow::Result<&Api<DynamicObject>> {
        let connect = async || {
            let options = KubeConfigOptions { context: self.context.clone(), ..Default::default() };
            // An error's sources may quote the kubeconfig, tokens and all.
            let unusable = |error: &dyn std::error::Error| {
                anyhow::anyhow!(
                    "cannot find a cluster: {}",
                    error.to_string().lines().next().unwrap_or_default()
                )
            };
            let config = match (&self.kubeconfig, &self.context) {
                (Some(file), _) => {
                    let file = Kubeconfig::read_from(file).map_err(|it| unusable(&it))?;
                    Config::from_custom_kubeconfig(file, &options)
                        .await
                        .map_err(|it| unusable(&it))?
                }
                (None, Some(_)) => {
                    Config::from_kubeconfig(&options).await.map_err(|it| unusable(&it))?
                }
                (None, None) => Config::infer().await.map_err(|it| unusable(&it))?,
            };
            let namespace = self.namespace.clone().unwrap_or(config.default_namespace.clone());
            Ok(Api::namespaced_with(Client::try_from(config)?, &namespace, &self.kind))
        };
        self.api.get_or_try_init(connect).await
    }
}

fn plainly(error: kube::Error) -> anyhow::Error {
    match error {
        kube::Error::Api(status) => {
            anyhow::anyhow!("the server answers {}: {}", status.code, status.message)
        }
        other => other.into(),
    }
}
