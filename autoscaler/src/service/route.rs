//! What activators are told of a service.

use std::sync::Arc;

use bytes::Bytes;
use tidegate_policy::settings::Balancing;
use tidegate_proto::link::{self, Ignored, Route, Timeouts, WaitingPage, millis};

use super::Service;

impl Service {
    pub(super) fn next_route(&self) -> Route {
        let settings = &self.spec.settings;
        let balancing = match settings.load_balancing {
            Balancing::Random => link::Balancing::Random,
            Balancing::FirstAvailable => link::Balancing::FirstAvailable,
            Balancing::RoundRobin => link::Balancing::RoundRobin,
            _ => link::Balancing::Auto,
        };
        let ignores = !settings.ignore_paths.is_empty() || !settings.ignore_user_agents.is_empty();
        Route {
            service: self.route.service.clone(),
            version: self.route.version + 1,
            hosts: self.spec.hosts.clone(),
            container_concurrency: settings.container_concurrency,
            balancing: balancing.into(),
            queue_depth: self.queue_depth(),
            timeouts: Some(Timeouts {
                queue: millis(settings.queue_timeout),
                response_start: millis(settings.response_start_timeout()),
                idle: millis(settings.idle_timeout),
                request: millis(settings.request_timeout),
            }),
            replicas: self.fleet.route(),
            port: self.fleet.port(),
            failure: self.fleet.failure().unwrap_or_default().to_owned(),
            ignored: ignores.then(|| Ignored {
                paths: settings.ignore_paths.clone(),
                user_agents: settings.ignore_user_agents.clone(),
                status: settings.ignore_status.into(),
                body: shared(&settings.ignore_body),
            }),
            waiting_page: (!settings.waiting_page_after.is_zero()).then(|| WaitingPage {
                after: millis(settings.waiting_page_after),
                html: shared(&settings.waiting_page),
            }),
        }
    }
}

/// A page in `defaults` is then in memory once, however many services have it.
fn shared(text: &Arc<str>) -> Bytes {
    Bytes::from_owner(Arc::<[u8]>::from(text.clone()))
}
