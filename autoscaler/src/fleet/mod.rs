//! A service's replicas, whether we start each one or a platform keeps a count of them.

mod counted;
mod launched;
mod pods;

use std::{sync::Arc, time::Duration};

use tidegate_policy::{Decision, Settings};
use tidegate_proto::link;

pub(crate) use self::{counted::Counted, launched::Launched, pods::Pods};
use crate::{
    config::Runs,
    load::Load,
    platform::{Endpoints, Platform},
    scrape::Round,
};

pub(crate) enum Fleet {
    Launched(Box<Launched>),
    Pods(Box<Pods>),
    Counted(Box<Counted>),
}

/// What [`Fleet::reconcile`] goes by.
pub(crate) struct Goal<'a> {
    pub(crate) desired: u32,
    /// Whether the service is still ours to scale.
    pub(crate) is_staying: bool,
    /// Why the count last changed.
    pub(crate) cause: &'a str,
    pub(crate) settings: &'a Settings,
    pub(crate) load: &'a Load,
    /// The latest decision that rests on measured load.
    pub(crate) decision: Option<&'a Decision>,
    /// The version of the next route, which will announce whatever is withdrawn now.
    pub(crate) next_route: u64,
    /// The oldest route that an activator may be following.
    pub(crate) followed_route: u64,
    /// The oldest route that a linked activator follows, if any is linked.
    pub(crate) linked_route: Option<u64>,
}

/// How many replicas are in each state.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Census {
    pub(crate) starting: u32,
    pub(crate) ready: u32,
    pub(crate) stopping: u32,
}

/// A replica that activators should know: its id, its ports, and whether it is draining.
pub(crate) type Routed<'a> = (&'a str, Endpoints, bool);

macro_rules! either {
    ($fleet:expr, $it:ident => $action:expr) => {
        match $fleet {
            Fleet::Launched($it) => $action,
            Fleet::Pods($it) => $action,
            Fleet::Counted($it) => $action,
        }
    };
}

impl Fleet {
    pub(crate) fn new(service: Arc<str>, runs: &Runs) -> Self {
        match runs {
            Runs::Program(program) => {
                Self::Launched(Launched::new(service, program.clone()).into())
            }
            Runs::Workload(workload) => Self::Pods(Pods::new(workload.clone()).into()),
            Runs::Remote(remote) => Self::Counted(Counted::new(service, remote.clone()).into()),
        }
    }

    pub(crate) fn is_of_kind(&self, runs: &Runs) -> bool {
        matches!(
            (self, runs),
            (Self::Launched(_), Runs::Program(_))
                | (Self::Pods(_), Runs::Workload(_))
                | (Self::Counted(_), Runs::Remote(_))
        )
    }

    pub(crate) fn configure(&mut self, runs: &Runs) {
        match (self, runs) {
            (Self::Launched(fleet), Runs::Program(program)) => fleet.set_program(program),
            (Self::Pods(fleet), Runs::Workload(workload)) => fleet.observe(workload.clone()),
            (Self::Counted(fleet), Runs::Remote(remote)) => fleet.set_remote(remote),
            _ => {}
        }
    }

    /// Takes every step toward `goal` that is possible now.
    pub(crate) fn reconcile(&mut self, goal: &Goal<'_>, platform: &mut dyn Platform) {
        match self {
            Self::Launched(fleet) => fleet.reconcile(goal, platform),
            Self::Pods(fleet) => fleet.reconcile(goal),
            Self::Counted(fleet) => fleet.reconcile(goal),
        }
    }

    pub(crate) fn census(&self) -> Census {
        either!(self, it => it.census())
    }

    pub(crate) fn is_empty(&self) -> bool {
        either!(self, it => it.is_empty())
    }

    /// Why no replica is on its way, if none is. Any caller may see this.
    pub(crate) fn failure(&self) -> Option<&str> {
        either!(self, it => it.failure())
    }

    /// What is wrong, for the operator.
    pub(crate) fn error(&self) -> Option<&str> {
        either!(self, it => it.error())
    }

    /// The sidecars to read this second.
    pub(crate) fn scrape_round(&self, settings: &Settings) -> Option<Round> {
        either!(self, it => it.scrape_round(settings)).filter(|round| !round.targets.is_empty())
    }

    /// Whether a rollover is under way, which is not given up halfway.
    pub(crate) fn is_trying_a_version(&self) -> bool {
        matches!(self, Self::Launched(fleet) if fleet.is_trying_a_version())
    }

    /// Whether requests of the latest `window` may have reached replicas uncounted.
    pub(crate) fn missed_load(&self, window: Duration) -> bool {
        matches!(self, Self::Pods(fleet) if fleet.missed_load(window))
    }

    /// Whether requests bypass the activators.
    pub(crate) fn is_direct(&self) -> bool {
        matches!(self, Self::Pods(fleet) if fleet.is_direct())
    }

    /// The service's own port on the activators, or 0.
    pub(crate) fn port(&self) -> u32 {
        match self {
            Self::Launched(_) | Self::Counted(_) => 0,
            Self::Pods(fleet) => fleet.port().unwrap_or(0).into(),
        }
    }

    pub(crate) fn is_routed_as(&self, sent: &[link::Replica]) -> bool {
        let sent = sent.iter().map(|replica| (&*replica.id, replica.draining));
        either!(self, it => sent.eq(it.routed().map(|(id, _, draining)| (id, draining))))
    }

    pub(crate) fn route(&self) -> Vec<link::Replica> {
        let replica = |(id, endpoints, draining): Routed<'_>| link::Replica {
            id: id.to_owned(),
            address: endpoints.traffic.to_string(),
            draining,
        };
        either!(self, it => it.routed().map(replica).collect())
    }
}
