use std::time::SystemTime;

use tidegate_policy::Decision;
use tidegate_proto::link::{ReplicaUsage, Stat, Usage};
use tokio::time::advance;

use super::*;
use crate::{
    load::Load,
    platform::{Endpoints, workload::Trouble},
};

/// Ready pods `p0`, `p1` and so on, behind activators that follow each route at once.
struct Rig {
    pods: Pods,
    workload: Workload,
    settings: Settings,
    load: Load,
    decision: Option<Decision>,
    followed_route: u64,
}

fn address(number: usize) -> SocketAddr {
    ([127, 0, 0, 1], number as u16).into()
}

impl Rig {
    fn new(count: usize) -> Self {
        let pod = |number| Pod {
            id: format!("p{number}").into(),
            endpoints: Some(Endpoints { traffic: address(number), stats: address(number) }),
            state: PodState::Ready,
            ordinal: None,
            is_marked: false,
            trouble: None,
        };
        let workload = Workload {
            replicas: count as u32,
            pods: (0..count).map(pod).collect(),
            may_shrink: true,
            path: Path::Activators,
            port: Some(10_000),
            ..Workload::default()
        };
        let (pods, settings, load) =
            (Pods::new(workload.clone().into()), Settings::default(), Load::default());
        Self { pods, workload, settings, load, decision: None, followed_route: 1 }
    }

    fn step(&mut self, desired: u32) -> Plan {
        self.pods.observe(self.workload.clone().into());
        self.pods.reconcile(&Goal {
            desired,
            cause: "",
            is_staying: true,
            settings: &self.settings,
            load: &self.load,
            decision: self.decision.as_ref(),
            next_route: 1,
            followed_route: self.followed_route,
            linked_route: Some(1),
        });
        self.pods.plan.clone()
    }

    /// The count after a survey that finds these direct loads, once the pods have been marked.
    async fn shrink(&mut self, desired: u32, direct: &[f64]) -> u32 {
        self.step(desired);
        let direct = direct.iter().enumerate().map(|(number, load)| (address(number), *load));
        self.pods
            .on_scraped(Scraped { total: Some(Stat::default()), direct: Some(direct.collect()) });
        let was_marked = self.workload.pods.iter().any(|pod| pod.is_marked);
        let marked = self.step(desired).marked;
        self.workload.pods.iter_mut().for_each(|pod| pod.is_marked = marked.contains(&pod.id));
        let early = self.step(desired).scale;
        assert!(
            marked.is_empty() || early.is_none() || was_marked,
            "a mark has had no time to spread"
        );
        advance(MARK_LAG).await;
        self.step(desired).scale.map_or(self.workload.replicas, |scale| scale.to)
    }

    fn busy(&mut self, ids: &[&str]) {
        let usage = |id: &&str| ReplicaUsage { id: (*id).into(), in_flight: 1, unreachable: false };
        let usage = Usage { replicas: ids.iter().map(usage).collect(), ..Usage::default() };
        self.load.push(0, None, Some(usage));
    }

    fn marked(&self) -> Vec<&str> {
        self.pods.plan.marked.iter().map(|id| &**id).collect()
    }
}

#[tokio::test(start_paused = true)]
async fn r29_idle_pods_are_marked_before_the_count_falls_whichever_way_the_work_came() {
    let mut rig = Rig::new(4);
    rig.busy(&["p3"]);
    assert_eq!(rig.step(2).scale, None);
    assert_eq!(rig.shrink(2, &[1.0, 0.0, 0.0, 0.0]).await, 2);
    assert_eq!(rig.marked(), ["p1", "p2"]);

    rig.workload.pods.iter_mut().for_each(|pod| pod.is_marked = false);
    assert_eq!(rig.step(2).scale, None);
    assert_eq!((rig.step(4).withdrawn.len(), rig.marked().len()), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn a_withdrawn_pod_stays_until_it_is_let_go_or_its_time_is_up() {
    let mut rig = Rig::new(2);
    rig.followed_route = 0;
    assert_eq!(rig.shrink(1, &[0.0; 2]).await, 2);
    rig.followed_route = 1;
    rig.busy(&["p0", "p1"]);
    assert_eq!(rig.shrink(1, &[0.0; 2]).await, 2);
    advance(rig.settings.drain_timeout).await;
    assert_eq!(rig.shrink(1, &[0.0; 2]).await, 1);
}

#[tokio::test(start_paused = true)]
async fn the_last_pod_goes_only_once_the_activators_have_been_in_the_path() {
    let mut rig = Rig::new(1);
    let grace = rig.settings.scale_to_zero_grace_period;
    for (path, expected) in [(Path::Direct, 1), (Path::Unknown, 1), (Path::Activators, 0)] {
        rig.workload.path = path;
        assert_eq!(rig.shrink(0, &[0.0]).await, 1);
        advance(grace).await;
        assert_eq!(rig.shrink(0, &[0.0]).await, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_stateful_set_loses_its_last_pods_as_they_finish() {
    let mut rig = Rig::new(4);
    rig.workload.pods.iter_mut().zip(0..).for_each(|(pod, ordinal)| pod.ordinal = Some(ordinal));
    rig.busy(&["p2"]);
    assert_eq!((rig.shrink(1, &[0.0; 4]).await, rig.marked()), (3, vec![]));
}

#[tokio::test(start_paused = true)]
async fn a_count_that_is_not_ours_to_lower_still_rises() {
    let mut rig = Rig::new(3);
    rig.workload.may_shrink = false;
    assert_eq!((rig.shrink(1, &[0.0; 3]).await, rig.shrink(5, &[0.0; 3]).await), (3, 5));
    assert!(rig.pods.plan.withdrawn.is_empty());
}

#[tokio::test(start_paused = true)]
async fn traffic_goes_direct_only_with_room_to_spare_and_sidecars_that_can_be_read() {
    let mut rig = Rig::new(1);
    let mut decision = Decision::default();
    for (excess, desired, expected) in [(-1, 1, false), (0, 0, false), (0, 1, true)] {
        decision.excess_burst_capacity = excess;
        rig.decision = Some(decision);
        assert_eq!(rig.step(desired).is_direct, expected);
    }
    (0..UNHEARD_LIMIT).for_each(|_| rig.pods.on_scraped(Scraped { total: None, direct: None }));
    assert!(matches!(rig.step(1), Plan { is_direct: false, is_unheard: true, .. }));
}

#[tokio::test(start_paused = true)]
async fn requests_fail_only_once_every_pod_has_and_hear_no_detail() {
    let mut rig = Rig::new(2);
    let trouble = Trouble { reason: "Crash".into(), detail: "secret".into(), is_failure: true };
    for (number, expected) in [(0, None), (1, Some("a replica failed to start: Crash"))] {
        let pod = &mut rig.workload.pods[number];
        pod.state = PodState::Unready { since: SystemTime::now(), may_be_tried: true };
        pod.trouble = Some(trouble.clone());
        assert_eq!(rig.step(2).failed_start.unwrap(), "Crash: secret");
        assert_eq!(rig.pods.failure(), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_direct_caller_keeps_the_last_pod_and_a_stateful_sets_but_no_other() {
    for (count, ordinals, expected) in [(2, false, 1), (2, true, 2), (1, false, 1)] {
        let mut rig = Rig::new(count);
        rig.workload
            .pods
            .iter_mut()
            .zip(0..)
            .for_each(|(it, n)| it.ordinal = ordinals.then_some(n));
        for _ in 0..2 {
            assert_eq!(rig.shrink(count as u32 - 1, &[1.0; 2]).await, count as u32);
            advance(rig.settings.scale_to_zero_grace_period / 2).await;
        }
        rig.shrink(count as u32 - 1, &[1.0; 2]).await;
        advance(rig.settings.scale_to_zero_grace_period).await;
        assert_eq!(rig.shrink(count as u32 - 1, &[1.0; 2]).await, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn pods_that_are_never_made_are_a_failed_start() {
    let mut rig = Rig::new(0);
    rig.workload.replicas = 1;
    assert_eq!(rig.step(1).failed_start, None);
    advance(CREATION_LIMIT).await;
    assert_eq!(rig.step(1).failed_start.unwrap(), "FailedCreate: no pod has been made in 60s");
    assert_eq!(rig.pods.failure(), None);
    rig.workload.refusal = Some("over quota".into());
    assert_eq!(rig.step(1).failed_start.unwrap(), "FailedCreate: over quota");
    assert_eq!(rig.pods.failure(), Some("a replica failed to start: FailedCreate"));
}

#[tokio::test(start_paused = true)]
async fn one_refusal_to_make_a_pod_fails_no_request() {
    let mut rig = Rig::new(0);
    (rig.workload.replicas, rig.workload.refusal) = (1, Some("failed calling webhook".into()));
    assert!(rig.step(1).failed_start.is_some() && rig.pods.failure().is_none());
    advance(REFUSAL_PATIENCE).await;
    assert!(rig.step(1).failed_start.is_some() && rig.pods.failure().is_some());
}
