//! Keeps the Service, its slices and its condition.

use std::time::Duration;

use tokio::time::Instant;

use super::{Pass, Tenant};
use crate::kubernetes::{
    cache::{ServiceInfo, SliceInfo},
    controller::{
        calls, notices,
        slices::{self, Layout},
        writer::Write,
    },
};

/// A manifest may have its Service after its workload, so ours is not made at once.
const SERVICE_WAIT: Duration = Duration::from_secs(5);

impl Tenant {
    pub(super) fn keep_service(
        &mut self,
        pass: &mut Pass<'_>,
        service: Option<&ServiceInfo>,
        port: Option<u16>,
    ) {
        let (workload, cache) = (pass.workload, pass.around.cache);
        let Some(service) = service else {
            let is_due =
                self.serviceless_since.get_or_insert_with(Instant::now).elapsed() >= SERVICE_WAIT;
            let app = workload.app_port.as_ref().filter(|_| is_due);
            pass.writes.extend(app.map(|app| {
                Write::new("Service", calls::create_service(&self.name, workload, app))
            }));
            return;
        };
        self.serviceless_since = None;
        if let Some(app) = &workload.app_port {
            let astray = service.ports.iter().filter(|port| {
                slices::is_made(port, service)
                    && slices::target(port, workload) != Some(app.number.into())
            });
            let astray: Vec<_> = astray.map(|port| port.port).collect();
            if !astray.is_empty() {
                pass.writes
                    .push(Write::new("Service", calls::retarget_service(&self.name, &astray, app)));
            }
        }

        let has_path = cache
            .our_slices(&self.key)
            .any(|(_, it)| it.owner == service.uid && slices::stored_port(it).is_some());
        if let (Some(plan), Some(port)) =
            (self.plan.as_ref().filter(|it| has_path || it.is_port_open), port)
        {
            let settings = self.last_good.as_ref().map(|(_, pairs)| pairs);
            let (name, pods, activators) = (&*self.name.name, &pass.pods, pass.around.activators);
            let mut wanted =
                Layout { name, service, workload, pods, activators, port, settings, plan }.slices();
            for (name, seen) in cache.our_slices(&self.key) {
                match wanted.get(name) {
                    None => {
                        pass.writes.push(Write::new(name, calls::delete_slice(&self.name, name)));
                    }
                    Some(content) if content.as_ref() == Some(seen) => _ = wanted.remove(name),
                    Some(_) => {}
                }
            }
            for (name, content) in wanted {
                pass.writes.extend(
                    content.map(|it| Write::new(&name, calls::apply_slice(&self.name, &name, &it))),
                );
            }
        }
        if has_path {
            self.sweep(pass);
        }
        if has_path || pass.notices.iter().any(|notice| notice.is_fault) {
            let next = notices::next_condition(&pass.notices, service.ready.as_ref());
            pass.writes.extend(
                next.map(|it| Write::new("condition", calls::set_ready(&self.name, Some(&it)))),
            );
        }
    }

    /// A removed selector leaves a slice behind, and Endpoints from which another would be mirrored.
    fn sweep(&self, pass: &mut Pass<'_>) {
        for slice in pass.around.cache.slices.get(&self.key) {
            if let SliceInfo::OfSelector { name, .. } = slice {
                pass.writes.push(Write::new("Endpoints", calls::delete_endpoints(&self.name)));
                pass.writes.push(Write::new(name, calls::delete_slice(&self.name, name)));
            }
        }
    }
}
