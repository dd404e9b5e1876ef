//! From a host to a service or a split.

use std::{
    borrow::Cow,
    collections::{HashMap, HashSet},
    fmt, mem,
    sync::Arc,
};

use tidegate_proto::link::{self, BackendReport, Route, Routes, ServiceName};

use crate::{
    peers::Peers,
    ports::{Opened, Ports},
    replicas::Replicas,
    reports::Reports,
    room::Room,
    service::Service,
    shortcut::Shortcuts,
    split::Split,
};

#[derive(Default)]
pub(crate) struct Table {
    services: HashMap<ServiceName, Entry>,
    splits: HashMap<String, Arc<Split>>,
    hosts: HashMap<String, Destination>,
    room: Arc<Room>,
    pub(crate) shortcuts: Shortcuts,
    pub(crate) peers: Peers,
    /// Without it, services get no ports of their own.
    pub(crate) ports: Option<Arc<Ports>>,
}

#[derive(Clone)]
pub(crate) enum Destination {
    Service(Arc<Service>),
    Split(Arc<Split>),
}

struct Entry {
    service: Arc<Service>,
    hosts: Vec<String>,
    port: Option<(u16, Opened)>,
}

impl Table {
    /// The exact name wins, and then the longest wildcard.
    pub(crate) fn find(&self, authority: &str) -> Option<Destination> {
        if let (1, Some(only)) = (self.hosts.len(), self.hosts.get("*")) {
            return Some(only.clone());
        }
        let host = host_name(authority);
        let mut parents = host.match_indices('.').map(|(dot, _)| format!("*{}", &host[dot..]));
        let wildcard = || parents.find_map(|pattern| self.hosts.get(&pattern));
        self.hosts.get(&*host).or_else(wildcard).or_else(|| self.hosts.get("*")).cloned()
    }

    pub(crate) fn named(&self, name: &ServiceName) -> Option<Arc<Service>> {
        self.services.get(name).map(|entry| entry.service.clone())
    }

    /// Copies, so that a scrape does not hold up a change of routes, and with it every request.
    pub(crate) fn all(&self) -> (Vec<Arc<Service>>, Vec<Arc<Split>>) {
        let services = self.services.values().map(|entry| entry.service.clone());
        (services.collect(), self.splits.values().cloned().collect())
    }

    pub(crate) fn take_backend_reports(&self) -> Vec<BackendReport> {
        self.splits.values().flat_map(|split| split.take_reports()).collect()
    }

    pub(crate) fn update_all(&self, change: impl Fn(&mut Replicas)) {
        self.services.values().for_each(|entry| entry.service.queue.update(&change));
    }

    pub(crate) fn apply(&mut self, update: Routes, reports: &Arc<Reports>) {
        let Routes { complete, routes, mut removed, splits, .. } = update;
        if splits.is_some() || complete {
            self.replace_splits(&splits.unwrap_or_default().splits);
        }
        if complete {
            let kept: HashSet<_> =
                routes.iter().filter_map(|route| route.service.as_ref()).collect();
            removed.extend(self.services.keys().filter(|name| !kept.contains(name)).cloned());
        }
        for Entry { service, hosts, .. } in
            removed.iter().filter_map(|name| self.services.remove(name))
        {
            release(&mut self.hosts, &service, &hosts);
            let gone = Route { failure: "it has been removed".into(), ..Route::default() };
            service.apply(&gone, &self.shortcuts);
        }
        for route in routes {
            let Some(name) = route.service.clone() else { continue };
            let Entry { service, hosts, port } =
                self.services.entry(name).or_insert_with_key(|name| {
                    let service = Service::new(name.clone(), self.room.clone(), reports);
                    Entry { service, hosts: Vec::new(), port: None }
                });
            let wanted = u16::try_from(route.port).ok().filter(|number| *number > 0);
            if port.as_ref().map(|(number, _)| *number) != wanted {
                let open = |(number, ports): (u16, &Arc<Ports>)| {
                    (number, ports.open(number, service.clone()))
                };
                *port = wanted.zip(self.ports.as_ref()).map(open);
            }
            service.apply(&route, &self.shortcuts);
            if *hosts != route.hosts {
                release(&mut self.hosts, service, hosts);
                let owner = Destination::Service(service.clone());
                self.hosts.extend(route.hosts.iter().map(|host| (host.clone(), owner.clone())));
                *hosts = route.hosts;
            }
        }
    }

    fn replace_splits(&mut self, splits: &[link::Split]) {
        let earlier = mem::take(&mut self.splits);
        self.hosts.retain(|_, owner| matches!(owner, Destination::Service(_)));
        for listed in splits {
            let split = Arc::new(Split::new(listed, earlier.get(&listed.name).map(|it| &**it)));
            let owner = Destination::Split(split.clone());
            self.hosts.extend(listed.hosts.iter().map(|host| (host.clone(), owner.clone())));
            self.splits.insert(listed.name.clone(), split);
        }
    }
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Service(service) => service.name.fmt(f),
            Self::Split(split) => split.name.fmt(f),
        }
    }
}

/// Frees those of a service's hosts that nothing else has taken over.
fn release(owners: &mut HashMap<String, Destination>, service: &Arc<Service>, hosts: &[String]) {
    for host in hosts {
        if matches!(owners.get(host), Some(Destination::Service(it)) if Arc::ptr_eq(it, service)) {
            owners.remove(host);
        }
    }
}

/// In lower case, and without a port or a final dot. No real name is longer than 253 bytes.
fn host_name(authority: &str) -> Cow<'_, str> {
    let host = match authority.rsplit_once(':') {
        Some((host, port)) if !port.contains(']') => host,
        _ => authority,
    };
    match host.trim_end_matches('.') {
        host if host.len() > 253 => "".into(),
        host if host.bytes().any(|byte| byte.is_ascii_uppercase()) => host.to_lowercase().into(),
        host => host.into(),
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    fn apply(table: &mut Table, complete: bool, routes: &[(&str, &[&str])]) {
        let route = |(name, hosts): &(&str, &[&str])| Route {
            service: Some(ServiceName::local(*name)),
            hosts: hosts.iter().map(|host| host.to_string()).collect(),
            ..Route::default()
        };
        let routes = routes.iter().map(route).collect();
        table.apply(Routes { complete, routes, ..Routes::default() }, &Arc::default());
    }

    fn found(table: &Table, host: &str) -> String {
        table.find(host).map(|found| found.to_string()).unwrap_or_default()
    }

    #[test]
    fn the_most_specific_host_wins() {
        let mut table = Table::default();
        let routes: [(_, &[_]); 3] = [
            ("exact", &["a.shop.example", "[::1]"]),
            ("shop", &["*.shop.example"]),
            ("all", &["*.example"]),
        ];
        apply(&mut table, true, &routes);
        for (host, service) in [
            ("A.Shop.Example.:8080", "exact"),
            ("[::1]", "exact"),
            ("[::1]:80", "exact"),
            ("b.a.shop.example", "shop"),
            ("shop.example", "all"),
            ("example", ""),
            ("", ""),
        ] {
            assert_eq!(found(&table, host), service, "{host}");
        }
    }

    #[test]
    fn hosts_can_swap_services_and_a_complete_update_drops_the_rest() {
        let mut table = Table::default();
        apply(&mut table, true, &[("a", &["x"]), ("b", &["y"])]);
        apply(&mut table, false, &[("a", &["y"]), ("b", &["x"])]);
        assert_eq!([found(&table, "x"), found(&table, "y")], ["b", "a"]);
        apply(&mut table, true, &[("b", &["x"])]);
        assert_eq!([found(&table, "x"), found(&table, "y")], ["b", ""]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn case_port_and_final_dot_do_not_change_a_host(
            host in "[a-zA-Z0-9-]{1,9}(\\.[a-zA-Z]{1,5}){0,3}|\\[[a-fA-F0-9:]{2,9}\\]",
            ending in "\\.?(:[0-9]{0,5})?",
        ) {
            let written = format!("{host}{ending}");
            prop_assert_eq!(host_name(&written), host.to_lowercase());
        }
    }
}
