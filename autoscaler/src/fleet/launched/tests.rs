use tidegate_proto::link::{ReplicaUsage, Usage};
use tokio::time::advance;

use super::*;
use crate::{load::Load, platform::memory::Memory};

/// A fleet whose activator follows each route at once, unless it is `deaf`.
struct Rig {
    fleet: Launched,
    platform: Memory,
    settings: Settings,
    load: Load,
    desired: u32,
    deaf: bool,
}

fn program(name: &str) -> Arc<Program> {
    Arc::new(Program { command: vec![name.into()], ..Program::default() })
}

impl Rig {
    fn new() -> Self {
        let (platform, settings, load) = Default::default();
        Self {
            fleet: Launched::new("s".into(), program("v1")),
            platform,
            settings,
            load,
            desired: 0,
            deaf: false,
        }
    }

    fn serving(count: u32) -> Self {
        let mut rig = Self::new();
        rig.scale(count);
        (1..=count).for_each(|number| rig.ready(number));
        rig
    }

    fn scale(&mut self, desired: u32) {
        self.desired = desired;
        let Self { settings, load, .. } = self;
        let goal = Goal {
            desired,
            cause: "",
            is_staying: true,
            settings,
            load,
            next_route: 1,
            followed_route: (!self.deaf).into(),
            linked_route: None,
            decision: None,
        };
        self.fleet.reconcile(&goal, &mut self.platform);
        for order in self.platform.0.lock().iter() {
            self.fleet.on_progress(&order.id, Progress::Placed(Memory::endpoints()), 1);
        }
    }

    fn tell(&mut self, number: u32, progress: Progress) {
        self.fleet.on_progress(&format!("s-{number}"), progress, 1);
        self.scale(self.desired);
    }

    fn ready(&mut self, number: u32) {
        self.tell(number, Progress::Ready);
    }

    fn exit(&mut self, number: u32) {
        self.tell(
            number,
            Progress::Failed(Failure { reason: "it exited".into(), detail: Some("secret".into()) }),
        );
    }

    fn report(&mut self, number: u32, in_flight: u32, unreachable: bool) {
        let replicas = vec![ReplicaUsage { id: format!("s-{number}"), in_flight, unreachable }];
        self.load.push(0, None, Some(Usage { replicas, ..Usage::default() }));
        self.scale(self.desired);
    }

    async fn wait(&mut self, millis: u64) {
        advance(Duration::from_millis(millis)).await;
        self.scale(self.desired);
    }

    fn roll(&mut self, name: &str) {
        self.fleet.set_program(&program(name));
        self.scale(self.desired);
    }

    /// Each replica that has not been signalled: its number, version and state.
    fn shown(&self) -> String {
        let shown = self.fleet.replicas.iter().filter_map(|replica| {
            let state = match replica.state {
                State::Starting => "starting",
                State::Ready => "ready",
                State::Draining { .. } => "draining",
                State::Stopping => return None,
            };
            Some(format!("{}:{}:{state}", &replica.id[2..], replica.program.command[0]))
        });
        shown.collect::<Vec<_>>().join(" ")
    }
}

#[tokio::test(start_paused = true)]
async fn r29_the_busy_replica_is_the_one_that_stays() {
    for busy in [1, 6] {
        let mut rig = Rig::serving(6);
        rig.report(busy, 1, false);
        rig.scale(3);
        rig.scale(1);
        assert_eq!(rig.shown(), format!("{busy}:v1:ready"));
    }
}

#[tokio::test(start_paused = true)]
async fn a_signal_waits_for_the_acknowledgement_and_the_last_request() {
    let mut rig = Rig::serving(1);
    rig.deaf = true;
    rig.scale(0);
    assert_eq!(rig.shown(), "1:v1:draining");
    rig.deaf = false;
    rig.report(1, 1, false);
    assert_eq!(rig.shown(), "1:v1:draining");
    rig.report(1, 0, false);
    assert_eq!(rig.platform.0.lock()[0].stop.try_recv(), Ok(Duration::from_secs(30)));
}

#[tokio::test(start_paused = true)]
async fn a_draining_replica_is_taken_back_or_stopped_at_the_limit() {
    let mut rig = Rig::serving(1);
    rig.report(1, 1, false);
    rig.scale(0);
    rig.scale(1);
    assert_eq!(rig.shown(), "1:v1:ready");
    rig.scale(0);
    rig.wait(3_599_999).await;
    assert_eq!(rig.shown(), "1:v1:draining");
    rig.wait(1).await;
    assert_eq!(rig.shown(), "");
}

#[tokio::test(start_paused = true)]
async fn r24_failed_starts_back_off_and_refuse_callers_only_meanwhile() {
    let mut rig = Rig::new();
    rig.scale(3);
    (1..=3).for_each(|number| rig.exit(number));
    for (number, pause) in (4..).zip([500, 1000, 2000, 4000, 8000, 16_000, 30_000, 30_000]) {
        rig.wait(pause - 1).await;
        assert_eq!(rig.fleet.failure(), Some("a replica failed to start: it exited"));
        rig.wait(1).await;
        assert_eq!((rig.shown(), rig.fleet.failure()), (format!("{number}:v1:starting"), None));
        rig.exit(number);
    }
    assert_eq!(rig.fleet.error.as_deref(), Some("a replica failed to start: it exited: secret"));
    rig.wait(30_000).await;
    rig.ready(12);
    assert_eq!(rig.fleet.census().starting, 2);
    (13..=14).for_each(|number| rig.ready(number));
    assert_eq!(rig.fleet.error, None);
}

#[tokio::test(start_paused = true)]
async fn a_first_crash_is_mended_at_once_and_callers_wait_through_a_second() {
    let mut rig = Rig::serving(1);
    rig.exit(1);
    assert_eq!(rig.shown(), "2:v1:starting");
    rig.ready(2);
    rig.exit(2);
    assert_eq!((&*rig.shown(), rig.fleet.failure()), ("", None));
    rig.wait(500).await;
    assert_eq!(rig.shown(), "3:v1:starting");
}

#[tokio::test(start_paused = true)]
async fn a_hung_start_and_a_closed_port_are_replaced() {
    let mut rig = Rig::serving(1);
    rig.report(1, 0, true);
    rig.wait(30_000).await;
    assert_eq!(rig.shown(), "2:v1:starting");
    rig.wait(600_000).await;
    assert!(rig.fleet.failure().unwrap().contains("progress-deadline"));
}

#[tokio::test(start_paused = true)]
async fn r4_a_rollover_never_has_fewer_ready_than_desired() {
    let mut rig = Rig::serving(8);
    rig.roll("v2");
    rig.ready(9);
    assert_eq!(rig.fleet.routed().count(), 8, "a replica on trial gets no requests");
    rig.wait(2000).await;
    for number in 10..=16 {
        let Census { ready, starting, .. } = rig.fleet.census();
        assert_eq!((ready, starting), (8, 2.min(17 - number)));
        rig.ready(number);
        rig.wait(2000).await;
    }
    assert_eq!((rig.shown().matches("v2:ready").count(), rig.shown().contains("v1")), (8, false));
}

#[tokio::test(start_paused = true)]
async fn r4_the_old_version_serves_and_scales_while_the_new_one_fails() {
    let mut rig = Rig::serving(1);
    rig.roll("v2");
    rig.exit(2);
    rig.scale(2);
    assert_eq!(rig.shown(), "1:v1:ready 3:v1:starting");
    rig.scale(0);
    assert_eq!(rig.fleet.failure(), None, "a request must be able to wake the old version");
    rig.scale(1);
    assert_eq!(rig.shown(), "4:v1:starting");
    rig.ready(4);
    assert!(rig.fleet.error.is_some());
    rig.roll("v1");
    assert_eq!((&*rig.shown(), &rig.fleet.error), ("4:v1:ready", &None));
}

#[tokio::test(start_paused = true)]
async fn from_zero_the_old_version_steps_in_only_if_the_new_one_hangs() {
    let mut rig = Rig::serving(1);
    rig.scale(0);
    rig.roll("v2");
    rig.scale(1);
    assert_eq!(rig.shown(), "2:v2:starting");
    rig.wait(5001).await;
    assert_eq!(rig.shown(), "2:v2:starting 3:v1:starting");
}

#[tokio::test(start_paused = true)]
async fn r4_a_version_that_opens_its_port_and_dies_never_gets_a_request() {
    let mut rig = Rig::serving(1);
    rig.roll("v2");
    for number in 2..6 {
        rig.ready(number);
        rig.wait(400).await;
        assert!(rig.fleet.routed().map(|(id, ..)| id).eq(["s-1"]));
        rig.exit(number);
        rig.wait(30_000).await;
        assert!(rig.fleet.error.is_some());
    }
    assert_eq!(rig.shown(), "1:v1:ready 6:v2:starting");
}

#[tokio::test(start_paused = true)]
async fn r4_the_old_version_returns_if_the_new_one_dies_young_but_not_later() {
    for (life, expected) in [(4999, "3:v1:starting"), (5000, "3:v2:starting")] {
        let mut rig = Rig::serving(1);
        rig.roll("v2");
        rig.ready(2);
        rig.wait(life).await;
        assert_eq!(rig.shown(), "2:v2:ready");
        rig.exit(2);
        assert_eq!(rig.shown(), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn r24_an_app_that_keeps_dying_young_refuses_its_callers() {
    let mut rig = Rig::new();
    rig.scale(1);
    for (number, refuses) in [(1, false), (2, false), (3, true)] {
        rig.wait(500).await;
        rig.ready(number);
        assert_eq!(rig.fleet.error.is_some(), number > 1);
        rig.exit(number);
        assert_eq!(rig.fleet.failure().is_some(), refuses);
    }
}

#[tokio::test(start_paused = true)]
async fn a_version_that_was_still_starting_can_be_the_fallback() {
    let mut rig = Rig::new();
    rig.scale(1);
    rig.roll("v2");
    assert!(rig.fleet.is_trying_a_version());
    rig.ready(1);
    rig.exit(2);
    rig.scale(2);
    assert_eq!(
        (&*rig.shown(), rig.fleet.is_trying_a_version()),
        ("1:v1:ready 3:v1:starting", false)
    );
}

#[tokio::test(start_paused = true)]
async fn a_dead_replica_is_cleared_away_without_an_acknowledgement() {
    let mut rig = Rig::serving(1);
    rig.deaf = true;
    rig.exit(1);
    assert_eq!(rig.shown(), "1:v1:draining 2:v1:starting");
    rig.wait(5000).await;
    assert_eq!(rig.shown(), "2:v1:starting");
}

#[tokio::test(start_paused = true)]
async fn the_error_of_a_failed_scale_up_goes_when_the_need_does() {
    let mut rig = Rig::serving(1);
    rig.scale(2);
    rig.exit(2);
    assert!(rig.fleet.error.is_some());
    rig.scale(1);
    assert_eq!(rig.fleet.error, None);
}
