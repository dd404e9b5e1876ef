//! What matters of the cluster, kept current by watches.

mod lenient;
mod network;
mod pod;
mod shelf;
mod workload;

use std::{fmt::Debug, sync::Arc, time::Duration};

use futures_util::{
    Stream, StreamExt,
    stream::{BoxStream, select_all},
};
use k8s_openapi::api::{
    autoscaling::v2::HorizontalPodAutoscaler,
    core::v1::{ConfigMap, Pod},
};
use kube::{
    Api, Client, Resource, ResourceExt,
    runtime::watcher::{self, Config, Event, watcher},
};
use serde::de::DeserializeOwned;
use tokio::time::sleep;
use tracing::{info, warn};

use self::{lenient::Lenient, shelf::Shelf};
pub(super) use self::{
    network::{Content, Member, Ready, ServiceInfo, SliceInfo, SlicePort},
    pod::PodInfo,
    workload::{Kind, WorkloadInfo, WorkloadName},
};
use super::{
    names::{ACTIVATOR_PODS, DEFAULTS, ENABLED, SERVICE},
    tuning::Pairs,
};

/// A watch is reopened this often, so that a connection which has silently died is soon found.
const WATCH_SECONDS: u32 = 60;

/// A service, as `namespace/name`.
pub(super) type Key = Arc<str>;

#[derive(Default)]
pub(super) struct Cache {
    deployments: Shelf<Arc<WorkloadInfo>>,
    stateful_sets: Shelf<Arc<WorkloadInfo>>,
    pub(super) pods: Shelf<PodInfo>,
    pub(super) services: Shelf<ServiceInfo>,
    pub(super) slices: Shelf<SliceInfo>,
    /// Their names, filed under their targets.
    hpas: Shelf<String>,
    activators: Shelf<PodInfo>,
    /// The ConfigMap's id and data.
    defaults: Shelf<(String, Pairs)>,
}

/// Which services a change to the cache bears on.
pub(super) enum Effect {
    On(Vec<Key>),
    OnAll,
}

pub(super) type Change = Box<dyn FnOnce(&mut Cache) -> Effect + Send>;

/// The key of what there is only one group of.
const SHARED: &str = "";

impl Cache {
    pub(super) fn changes(client: &Client) -> impl Stream<Item = Change> + use<> {
        let labelled = |selector: &str| Config::default().labels(selector);
        let opted_in = || labelled(&format!("{ENABLED}=true"));
        let (all, by_name) = (Config::default, format!("metadata.name={DEFAULTS}"));
        let activator = |pod: Pod| Some((SHARED.into(), PodInfo::of(pod)));
        let defaults =
            |it: ConfigMap| Some((SHARED.into(), (it.uid()?, it.data.unwrap_or_default())));
        let client = || client.clone();
        select_all([
            stock(
                Api::all(client()),
                opted_in(),
                workload::of_deployment,
                |it| &mut it.deployments,
                Effect::On,
            ),
            stock(
                Api::all(client()),
                opted_in(),
                workload::of_stateful_set,
                |it| &mut it.stateful_sets,
                Effect::On,
            ),
            stock(
                Api::all(client()),
                labelled(SERVICE),
                PodInfo::filed,
                |it| &mut it.pods,
                Effect::On,
            ),
            stock(Api::all(client()), all(), ServiceInfo::filed, |it| &mut it.services, Effect::On),
            stock(Api::all(client()), all(), SliceInfo::filed, |it| &mut it.slices, Effect::On),
            stock(Api::all(client()), all(), hpa_target, |it| &mut it.hpas, on_all),
            stock(
                Api::default_namespaced(client()),
                labelled(ACTIVATOR_PODS),
                activator,
                |it| &mut it.activators,
                on_all,
            ),
            stock(
                Api::default_namespaced(client()),
                all().fields(&by_name),
                defaults,
                |it| &mut it.defaults,
                on_all,
            ),
        ])
    }

    /// Whether every kind has been listed once.
    pub(super) fn is_filled(&self) -> bool {
        let Self { deployments, stateful_sets, pods, services, slices, hpas, activators, defaults } =
            self;
        [deployments.is_filled, stateful_sets.is_filled, pods.is_filled, services.is_filled]
            .into_iter()
            .chain([slices.is_filled, hpas.is_filled, activators.is_filled, defaults.is_filled])
            .all(|is_filled| is_filled)
    }

    /// Every service that a workload claims or that has a slice of ours.
    pub(super) fn keys(&self) -> impl Iterator<Item = &Key> {
        let with_our_slice = self.slices.keys().filter(|key| self.our_slices(key).next().is_some());
        self.deployments.keys().chain(self.stateful_sets.keys()).chain(with_our_slice)
    }

    /// The workloads that claim a service, oldest first.
    pub(super) fn claimants(&self, key: &str) -> Vec<&Arc<WorkloadInfo>> {
        let mut claimants: Vec<_> =
            self.deployments.get(key).chain(self.stateful_sets.get(key)).collect();
        claimants.sort_by_key(|workload| workload.created);
        claimants
    }

    pub(super) fn our_slices(&self, key: &str) -> impl Iterator<Item = (&str, &Content)> + use<'_> {
        self.slices.get(key).filter_map(|slice| match slice {
            SliceInfo::Ours { name, content } => Some((&**name, content)),
            _ => None,
        })
    }

    /// The name of a HorizontalPodAutoscaler that scales `workload`.
    pub(super) fn hpa_of(&self, workload: &WorkloadName) -> Option<&str> {
        let WorkloadName { kind, namespace, name } = workload;
        self.hpas.get(&format!("{namespace}/{}/{name}", kind.name())).next().map(String::as_str)
    }

    pub(super) fn activators(&self) -> impl Iterator<Item = &PodInfo> {
        self.activators.get(SHARED)
    }

    /// The id and the data of the ConfigMap of defaults.
    pub(super) fn defaults(&self) -> Option<&(String, Pairs)> {
        self.defaults.get(SHARED).next()
    }
}

/// A watch that outlasts every error, and lists again when its version has expired.
pub(super) fn follow<K>(api: Api<K>, config: Config) -> impl Stream<Item = Event<K>> + Send
where
    K: Resource<DynamicType = ()> + Clone + DeserializeOwned + Debug + Send + 'static,
{
    let (kind, mut is_failing) = (K::plural(&()), false);
    watcher(api, config.timeout(WATCH_SECONDS)).filter_map(move |outcome| {
        let has_expired = matches!(&outcome, Err(watcher::Error::WatchError(it)) if it.code == 410);
        match &outcome {
            Err(error) if !has_expired && !std::mem::replace(&mut is_failing, true) => {
                warn!("cannot watch {kind}, so they stay as they were last seen: {error}");
            }
            Ok(Event::Init) | Err(_) => {}
            Ok(_) if std::mem::take(&mut is_failing) => info!("watching {kind} again"),
            Ok(_) => {}
        }
        async move {
            // Requests at zero wait for these watches, so the pause does not grow.
            if outcome.is_err() && !has_expired {
                sleep(Duration::from_millis(rand::random_range(1000..2000))).await;
            }
            outcome.ok()
        }
    })
}

/// Keeps a summary of each object on `shelf`. A new list replaces the old one only once it is whole.
fn stock<K, T>(
    api: Api<Lenient<K>>,
    config: Config,
    summarise: fn(K) -> Option<(Key, T)>,
    shelf: fn(&mut Cache) -> &mut Shelf<T>,
    effect: fn(Vec<Key>) -> Effect,
) -> BoxStream<'static, Change>
where
    K: Resource<DynamicType = ()> + Clone + DeserializeOwned + Debug + Send + 'static,
    T: PartialEq + Send + 'static,
{
    let mut listed = Vec::new();
    let id = |object: &Lenient<K>| {
        format!("{}/{}", object.namespace().unwrap_or_default(), object.name_any())
    };
    let summarise = move |object: Lenient<K>| summarise(object.0.ok()?);
    let changes = follow(api, config).filter_map(move |event| {
        let put = |id: String, entry| -> Change {
            Box::new(move |cache| effect(shelf(cache).put(id, entry)))
        };
        std::future::ready(match event {
            Event::Apply(object) => Some(put(id(&object), summarise(object))),
            Event::Delete(object) => Some(put(id(&object), None)),
            Event::Init => {
                listed.clear();
                None
            }
            Event::InitApply(object) => {
                listed.push((id(&object), summarise(object)));
                None
            }
            Event::InitDone => {
                let listed = std::mem::take(&mut listed);
                Some(Box::new(move |cache: &mut Cache| effect(shelf(cache).replace(listed)))
                    as Change)
            }
        })
    });
    changes.boxed()
}

fn on_all(changed: Vec<Key>) -> Effect {
    if changed.is_empty() { Effect::On(changed) } else { Effect::OnAll }
}

fn hpa_target(hpa: HorizontalPodAutoscaler) -> Option<(Key, String)> {
    let target = &hpa.spec.as_ref()?.scale_target_ref;
    Some((format!("{}/{}/{}", hpa.namespace()?, target.kind, target.name).into(), hpa.name_any()))
}

fn key(namespace: Option<&String>, name: &str) -> Option<Key> {
    Some(format!("{}/{name}", namespace?).into())
}
