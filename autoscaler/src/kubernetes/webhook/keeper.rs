//! Keeps the webhook's certificates and the link's token in their Secrets, and follows both.

use std::{
    pin::pin,
    sync::Arc,
    time::{Duration, SystemTime},
};

use anyhow::Context;
use futures_util::{Stream, StreamExt};
use k8s_openapi::{
    ByteString,
    api::{admissionregistration::v1::MutatingWebhookConfiguration, core::v1::Secret},
};
use kube::{
    Api, Client, Resource, ResourceExt,
    api::Patch,
    runtime::watcher::{Config, Event},
};
use rustls::ServerConfig;
use serde_json::json;
use tokio::{
    sync::watch,
    time::{MissedTickBehavior, interval, timeout},
};
use tracing::{debug, info, warn};

use super::certificates::{Certificate, Certificates};
use crate::kubernetes::{
    as_manager,
    cache::follow,
    lease::Office,
    names::{LINK_SECRET, WEBHOOK},
};

const CERTIFICATES: &str = "certificates.json";
const TOKEN: &str = "token";
const PERIOD: Duration = Duration::from_secs(1);
const WRITE_LIMIT: Duration = Duration::from_secs(10);

pub(crate) struct Keeper {
    pub(crate) client: Client,
    pub(crate) office: Office,
    pub(crate) lifetime: Duration,
    pub(crate) tls: watch::Sender<Option<Arc<ServerConfig>>>,
    pub(crate) token: watch::Sender<Option<String>>,
}

#[derive(Default)]
struct Seen {
    link: Option<Secret>,
    webhook: Option<Secret>,
    configuration: Option<MutatingWebhookConfiguration>,
}

impl Keeper {
    pub(crate) async fn run(self) {
        let secrets = Api::<Secret>::default_namespaced(self.client.clone());
        let mut links = pin!(follow_one(secrets.clone(), LINK_SECRET));
        let mut webhooks = pin!(follow_one(secrets, WEBHOOK));
        let mut configurations = pin!(follow_one(Api::all(self.client.clone()), WEBHOOK));
        let (mut seen, mut served, mut complaint) = (Seen::default(), None, String::new());
        let mut ticks = interval(PERIOD);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                Some(secret) = links.next() => seen.link = secret,
                Some(secret) = webhooks.next() => seen.webhook = secret,
                Some(configuration) = configurations.next() => seen.configuration = configuration,
                _ = ticks.tick() => if self.office.is_held() {
                    let mended = timeout(WRITE_LIMIT, self.mend(&seen)).await.context("no answer");
                    let latest = mended.flatten().err().map(|it| format!("{it:#}")).unwrap_or_default();
                    if std::mem::replace(&mut complaint, latest) != complaint && !complaint.is_empty() {
                        warn!("cannot set up the webhook and the link: {complaint}");
                    }
                },
            }
            self.use_what_is(&seen, &mut served);
        }
    }

    /// What has gone missing stays in use until it is replaced.
    fn use_what_is(&self, seen: &Seen, served: &mut Option<Certificate>) {
        if let Some(token) = seen.token() {
            self.token.send_replace(Some(token));
        }
        let (stored, published) = (seen.certificates(), seen.bundles().next().unwrap_or_default());
        let chosen = stored.choose(&published.1, unix_time());
        if let Some(chosen) = chosen.filter(|chosen| served.as_ref() != Some(chosen)) {
            match chosen.server() {
                Ok(server) => _ = self.tls.send_replace(Some(server)),
                Err(error) => warn!("a certificate in the Secret {WEBHOOK} is unusable: {error}"),
            }
            *served = Some(chosen.clone());
        }
    }

    async fn mend(&self, seen: &Seen) -> anyhow::Result<()> {
        if seen.token().is_none() {
            let token = format!("{:032x}{:032x}", rand::random::<u128>(), rand::random::<u128>());
            self.store(LINK_SECRET, seen.link.as_ref(), TOKEN, token.into()).await?;
        }
        let host = format!("{WEBHOOK}.{}.svc", self.client.default_namespace());
        let stored = seen.certificates();
        if let Some(renewed) = stored.renewed(&host, unix_time(), self.lifetime)? {
            let json = serde_json::to_vec(&renewed)?;
            return self.store(WEBHOOK, seen.webhook.as_ref(), CERTIFICATES, json).await;
        }
        let bundle = stored.bundle();
        let stale = seen.bundles().filter(|(_, published)| *published != bundle);
        let entry = |(name, _)| json!({"name": name, "clientConfig": {"caBundle": ByteString(bundle.clone().into())}});
        let webhooks: Vec<_> = stale.map(entry).collect();
        if !webhooks.is_empty() {
            let api = Api::<MutatingWebhookConfiguration>::all(self.client.clone());
            api.patch(WEBHOOK, &as_manager(), &Patch::Strategic(json!({"webhooks": webhooks})))
                .await?;
        }
        Ok(())
    }

    /// The write fails if the Secret has changed since it was `seen`, so nothing in use is lost.
    async fn store(
        &self,
        name: &str,
        seen: Option<&Secret>,
        key: &str,
        value: Vec<u8>,
    ) -> anyhow::Result<()> {
        let seen =
            seen.with_context(|| format!("the Secret {name} is missing, or not read yet"))?;
        let metadata = json!({"resourceVersion": seen.resource_version()});
        let patch = Patch::Merge(json!({"metadata": metadata, "data": {key: ByteString(value)}}));
        let secrets = Api::<Secret>::default_namespaced(self.client.clone());
        match secrets.patch(name, &as_manager(), &patch).await {
            Err(kube::Error::Api(status)) if status.is_conflict() => debug!("{name} has changed"),
            outcome => outcome.map(|_| info!("wrote `{key}` to the Secret {name}"))?,
        }
        Ok(())
    }
}

impl Seen {
    fn token(&self) -> Option<String> {
        let token = String::from_utf8_lossy(field(self.link.as_ref(), TOKEN)?).trim().to_owned();
        Some(token).filter(|token| !token.is_empty())
    }

    fn certificates(&self) -> Certificates {
        let json = field(self.webhook.as_ref(), CERTIFICATES).unwrap_or_default();
        serde_json::from_slice(json).unwrap_or_default()
    }

    /// Each webhook's name, and what the API server trusts for it.
    fn bundles(&self) -> impl Iterator<Item = (String, String)> {
        self.configuration.iter().flat_map(|it| it.webhooks.iter().flatten()).map(|webhook| {
            let bundle = webhook.client_config.ca_bundle.clone().unwrap_or_default();
            (webhook.name.clone(), String::from_utf8_lossy(&bundle.0).into_owned())
        })
    }
}

fn follow_one<K>(api: Api<K>, name: &str) -> impl Stream<Item = Option<K>> + use<K>
where
    K: Resource<DynamicType = ()>
        + Clone
        + serde::de::DeserializeOwned
        + std::fmt::Debug
        + Send
        + 'static,
{
    follow(api, Config::default().fields(&format!("metadata.name={name}"))).filter_map(
        async |event| match event {
            Event::Apply(object) | Event::InitApply(object) => Some(Some(object)),
            Event::Delete(_) => Some(None),
            Event::Init | Event::InitDone => None,
        },
    )
}

fn field<'a>(secret: Option<&'a Secret>, key: &str) -> Option<&'a [u8]> {
    Some(&secret?.data.as_ref()?.get(key)?.0)
}

fn unix_time() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}
