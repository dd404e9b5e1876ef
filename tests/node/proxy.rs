//! Services: each connection to a cluster IP goes to an endpoint of its EndpointSlices, and the
//! names of headless Services are in the pods' hosts file.

use std::{
    collections::{HashMap, HashSet},
    fs::File,
    io::Write,
    net::IpAddr,
    pin::pin,
    sync::Arc,
    time::Duration,
};

use futures_util::StreamExt;
use k8s_openapi::api::{core::v1::Service, discovery::v1::EndpointSlice};
use kube::ResourceExt;
use parking_lot::Mutex;
use rand::seq::IndexedRandom;
use tokio::{
    io::copy_bidirectional,
    net::{TcpListener, TcpStream},
    sync::mpsc,
    time::{Instant, sleep_until},
};

use crate::{
    Node, changes,
    sandbox::{BRIDGE, ip},
};

/// A real node learns of a change late too, and traffic has to survive that.
const LAG: Duration = Duration::from_millis(300);

/// By `service.namespace`, and then by their own names.
type Slices = Arc<Mutex<HashMap<String, HashMap<String, EndpointSlice>>>>;

pub(crate) async fn run(node: &Node, api_server: String) -> anyhow::Result<()> {
    let (slices, (late, mut lagging)) = (Slices::default(), mpsc::unbounded_channel());
    let delay = changes::<EndpointSlice>(&node.client)
        .for_each(async |it| _ = late.send((Instant::now() + LAG, it)));
    let follow_slices = async {
        while let Some((due, (slice, exists))) = lagging.recv().await {
            sleep_until(due).await;
            let service =
                slice.labels().get("kubernetes.io/service-name").cloned().unwrap_or_default();
            let mut slices = slices.lock();
            let group = slices
                .entry(format!("{service}.{}", slice.namespace().unwrap_or_default()))
                .or_default();
            group.remove(&slice.name_any());
            group.extend(exists.then(|| (slice.name_any(), slice.clone())));
            if slice.labels().contains_key("service.kubernetes.io/headless") {
                let lines = group.values().flat_map(ready).map(|ip| format!("{ip} {service}\n"));
                // The file is mounted, so it is overwritten in place, and never empty in between.
                let hosts = format!("{:4096}", lines.collect::<String>());
                File::options()
                    .write(true)
                    .open(node.folder.join("hosts"))?
                    .write_all(hosts.as_bytes())?;
            }
        }
        anyhow::Ok(())
    };
    tokio::select! {
        () = delay => Ok(()),
        outcome = follow_slices => outcome,
        outcome = follow_services(node, &slices, api_server) => outcome,
    }
}

async fn follow_services(node: &Node, slices: &Slices, api_server: String) -> anyhow::Result<()> {
    let (mut ports, mut known) = (HashMap::new(), HashSet::new());
    let mut services = pin!(changes::<Service>(&node.client));
    while let Some((service, _)) = services.next().await {
        let name = format!("{}.{}", service.name_any(), service.namespace().unwrap_or_default());
        let spec = service.spec.unwrap_or_default();
        let Some(Ok(address)) = spec.cluster_ip.map(|ip| ip.parse::<IpAddr>()) else { continue };
        if known.insert(address) {
            ip(&format!("addr add {address}/32 dev {BRIDGE}")).await?;
        }
        for port in spec.ports.unwrap_or_default() {
            // An address may come back for another Service.
            let (socket, target) =
                ((address, u16::try_from(port.port)?), (name.clone(), port.name));
            let is_new = !ports.contains_key(&socket);
            let current: &Arc<Mutex<_>> = ports.entry(socket).or_default();
            *current.lock() = target;
            if is_new {
                let (current, slices, api_server) =
                    (current.clone(), slices.clone(), api_server.clone());
                tokio::spawn(serve(TcpListener::bind(socket).await?, move || {
                    match &*current.lock() {
                        (service, _) if service == "kubernetes.default" => Some(api_server.clone()),
                        (service, port) => pick(slices.lock().get(service)?, port.as_deref()),
                    }
                }));
            }
        }
    }
    Ok(())
}

/// A connection that has nowhere to go is closed.
async fn serve(listener: TcpListener, pick: impl Fn() -> Option<String>) {
    while let Ok((mut near, _)) = listener.accept().await {
        let Some(endpoint) = pick() else { continue };
        tokio::spawn(async move {
            let mut far = TcpStream::connect(endpoint).await?;
            near.set_nodelay(true).and(far.set_nodelay(true))?;
            copy_bidirectional(&mut near, &mut far).await
        });
    }
}

fn pick(slices: &HashMap<String, EndpointSlice>, port: Option<&str>) -> Option<String> {
    let endpoints = slices.values().flat_map(|slice| {
        let mut ports = slice.ports.iter().flatten();
        let named =
            ports.find(|it| it.name.as_deref().unwrap_or_default() == port.unwrap_or_default());
        ready(slice).filter_map(move |ip| Some(format!("{ip}:{}", named?.port?)))
    });
    endpoints.collect::<Vec<_>>().choose(&mut rand::rng()).cloned()
}

fn ready(slice: &EndpointSlice) -> impl Iterator<Item = &String> {
    let endpoints = slice.endpoints.iter();
    let ready =
        endpoints.filter(|it| it.conditions.as_ref().and_then(|it| it.ready) != Some(false));
    ready.flat_map(|endpoint| &endpoint.addresses)
}
