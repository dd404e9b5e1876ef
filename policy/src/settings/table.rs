//! The one table behind parsing, help and the reference page.

use super::{
    Aggregation, Balancing, Metric, PolicyName, Settings,
    value::{self, Parsed},
};
use crate::{rule::Rule, schedule::Schedule};

/// The prefix of the annotations that Knative has too.
pub const KNATIVE_PREFIX: &str = "autoscaling.knative.dev/";
/// The prefix of Tidegate's own annotations.
pub const TIDEGATE_PREFIX: &str = "tidegate.dev/";

/// A setting's prefix, and whether it needs a rollout.
const KNATIVE: (&str, bool) = (KNATIVE_PREFIX, false);
const OURS: (&str, bool) = (TIDEGATE_PREFIX, false);
const POD: (&str, bool) = (TIDEGATE_PREFIX, true);

/// One setting.
#[derive(Debug)]
#[non_exhaustive]
pub struct Definition {
    /// Its name.
    pub name: &'static str,
    /// Other names that Knative has for it.
    pub aliases: &'static [&'static str],
    /// Its default: a value, or a phrase where that depends on something else.
    pub default: &'static str,
    /// What it does.
    pub help: &'static str,
    /// The prefix of its annotation on Kubernetes.
    pub prefix: &'static str,
    /// Whether a pod's sidecar or spec holds it, so that only new pods see a change.
    pub needs_rollout: bool,
    pub(super) apply: fn(&mut Settings, &str) -> Parsed<()>,
}

impl Definition {
    /// The setting that has this name or alias.
    pub fn find(name: &str) -> Option<&'static Self> {
        TABLE.iter().find(|setting| setting.name == name || setting.aliases.contains(&name))
    }
}

/// Every setting, in the order of the reference page.
pub fn definitions() -> &'static [Definition] {
    TABLE
}

macro_rules! table {
    ($($kind:ident $name:literal $(| $alias:literal)* = $default:literal, $help:literal,
        $($field:ident).+ => $parse:expr;)*) => {
        &[$(Definition {
            name: $name,
            aliases: &[$($alias),*],
            default: $default,
            help: $help,
            prefix: $kind.0,
            needs_rollout: $kind.1,
            apply: |settings, text| {
                let parse: fn(&str) -> Parsed<_> = $parse;
                settings.$($field).+ = parse(text)?;
                Ok(())
            },
        }),*]
    };
}

static TABLE: &[Definition] = table! {
    POD "container-concurrency" = "0",
        "Requests that one replica takes at once. 0 is no limit.",
        container_concurrency => |text| value::count(text, 0);
    OURS "policy" = "knative",
        "The scaling algorithm: `knative`, `stabilized`, `backlog` or `rules`.",
        policy => |text| {
            use PolicyName::{Backlog, Knative, Rules, Stabilized};
            value::choice(text, &[Knative, Stabilized, Backlog, Rules].map(|it| (it.name(), it)))
        };
    KNATIVE "metric" = "concurrency",
        "The load to scale on: `concurrency` or `rps`.",
        metric => |text| {
            value::choice(text, &[("concurrency", Metric::Concurrency), ("rps", Metric::Rps)])
        };
    KNATIVE "target" = "the limit, or the policy's",
        "The load that fills one replica. Under `knative`, a concurrency is capped at `container-concurrency`.",
        target => |text| value::target(text).map(Some);
    OURS "target-concurrency" = "not set",
        "With `metric: rps`, also keep a replica for each so many requests in flight.",
        target_concurrency => |text| value::target(text).map(Some);
    OURS "target-rps" = "not set",
        "With `metric: concurrency`, also keep a replica for each so many requests a second.",
        target_rps => |text| value::target(text).map(Some);
    OURS "target-requests-per-minute" = "1500 for `backlog`",
        "Also keep a replica for each so many requests in the busiest of the last five minutes.",
        target_per_minute => |text| value::target(text).map(Some);
    KNATIVE "target-utilization-percentage" | "targetUtilizationPercentage" = "70, or see below",
        "How full replicas should be, from 1 to 100.",
        target_utilization_percentage => |text| value::within(text, 1.0..=100.0).map(Some);
    KNATIVE "container-concurrency-target-default" = "100",
        "`target` for concurrency, when there is no limit.",
        concurrency_target_default => value::target;
    KNATIVE "container-concurrency-target-percentage" = "70",
        "`target-utilization-percentage` for concurrency. A value up to 1 is a fraction.",
        concurrency_target_percentage => |text| {
            let share = value::number(text, "above 0 and up to 100", |n| n > 0.0 && n <= 100.0)?;
            Ok(if share <= 1.0 { share * 100.0 } else { share })
        };
    KNATIVE "requests-per-second-target-default" = "200",
        "`target` for `rps`.",
        rps_target_default => value::target;
    KNATIVE "min-scale" | "minScale" = "0",
        "The fewest replicas.",
        min_scale => |text| value::count(text, 0);
    KNATIVE "max-scale" | "maxScale" = "10 for processes",
        "The most replicas. 0 is no limit.",
        max_scale => |text| value::count(text, 0).map(Some);
    OURS "schedule" = "not set",
        "Other bounds at certain times, such as `Mon-Fri 08:00-18:00 min-scale=2 max-scale=8`.",
        schedule => Schedule::parse;
    OURS "time-zone" = "UTC",
        "The time zone of `schedule`, such as `Europe/Berlin`.",
        time_zone => value::time_zone;
    KNATIVE "initial-scale" | "initialScale" = "1",
        "Replicas that a new service starts with.",
        initial_scale => |text| value::count(text, 0);
    KNATIVE "activation-scale" = "not set",
        "The fewest replicas while there is any load. At least 2.",
        activation_scale => |text| value::count(text, 2);
    KNATIVE "window" | "stable-window" = "60s, or 10m for `rules`",
        "How far back the policy looks, up to 1h. `knative` needs at least 6s.",
        window => |text| value::seconds_up_to_an_hour(text, 1).map(Some);
    KNATIVE "panic-window-percentage" | "panicWindowPercentage" = "10",
        "The panic window as a share of `window`, from 1 to 100.",
        panic_window_percentage => |text| value::within(text, 1.0..=100.0);
    KNATIVE "panic-threshold-percentage" | "panicThresholdPercentage" = "200",
        "Panic starts when the panic window needs this share of the ready replicas, from 110 to 1000.",
        panic_threshold_percentage => |text| value::within(text, 110.0..=1000.0);
    KNATIVE "metric-aggregation-algorithm" | "metricAggregationAlgorithm" = "linear",
        "`linear`, or `weighted-exponential` to favour recent seconds.",
        aggregation => |text| value::choice(text, &[
            ("linear", Aggregation::Linear),
            ("weighted-exponential", Aggregation::WeightedExponential),
            ("weightedExponential", Aggregation::WeightedExponential),
        ]);
    KNATIVE "max-scale-up-rate" = "1000",
        "One decision multiplies the ready replicas by at most this.",
        max_scale_up_rate => value::rate;
    KNATIVE "max-scale-down-rate" = "2",
        "One decision divides the ready replicas by at most this.",
        max_scale_down_rate => value::rate;
    KNATIVE "scale-down-delay" | "scaleDownDelay" = "0s",
        "How long a lower count must be wanted before it applies, up to 1h.",
        scale_down_delay => |text| value::seconds_up_to_an_hour(text, 0);
    OURS "interval" | "tick" = "10s for `stabilized`, 20s for `backlog`, 1m for `rules`",
        "The time between samples and decisions. Under `knative` it is only that between readings of a signal, 5s.",
        interval => |text| value::seconds_up_to_an_hour(text, 1).map(Some);
    OURS "upscale-stabilization-period" = "1m",
        "For `stabilized`: the count rises to the least that was asked for in this time.",
        upscale.period => value::seconds_up_to_a_day;
    OURS "downscale-stabilization-period" = "5m",
        "For `stabilized`: the count falls to the most that was asked for in this time.",
        downscale.period => value::seconds_up_to_a_day;
    OURS "max-upscale-factor" = "1.5",
        "For `stabilized`: one decision multiplies the count by at most this.",
        upscale.factor => value::rate;
    OURS "max-downscale-factor" = "0.75",
        "For `stabilized`: one decision multiplies the count by at least this.",
        downscale.factor => value::fraction;
    OURS "upscale-tolerance" = "0.05",
        "For `stabilized`: a need up to this share above the count changes nothing.",
        upscale.tolerance => |text| value::number(text, "a number of at least 0", |n| n >= 0.0);
    OURS "downscale-tolerance" = "0.05",
        "For `stabilized`: a need up to this share below the count changes nothing.",
        downscale.tolerance => value::fraction;
    OURS "scale-up-when" = "not set",
        "For `rules`: an expression such as `mean(orders) > 500`.",
        scale_up_when => |text| Rule::parse(text).map(Some);
    OURS "scale-down-when" = "not set",
        "For `rules`: an expression such as `max(orders) < 300`.",
        scale_down_when => |text| Rule::parse(text).map(Some);
    OURS "min-samples" | "sample-minimum" = "5, or a full window",
        "For `rules`: the samples that a signal needs before a rule uses it.",
        min_samples => |text| value::count(text, 1).map(Some);
    OURS "step" | "down-step" = "1",
        "The replicas that `rules` adds or removes at once, and that `backlog` removes.",
        step => |text| value::count(text, 1);
    OURS "cooldown" | "cool-down" = "5m for `backlog`, 10m for `rules`",
        "How long `backlog` does not shrink after a rise, and `rules` does not act after a change.",
        cooldown => |text| value::seconds_up_to_a_day(text).map(Some);
    OURS "cooldown-group" | "cool-down-group" = "not set",
        "For `backlog`: a rise of any service with this name starts the cooldown of all.",
        cooldown_group => |text| value::name(text).map(Some);
    OURS "look-ahead" = "1m",
        "A signal of the kind `scheduled` counts the work that is due within this time.",
        look_ahead => value::seconds_up_to_a_day;
    OURS "scheduled-factor" = "2",
        "Scheduled work is divided by this, since it reaches the queues gradually.",
        scheduled_factor => value::target;
    OURS "fallback-scale" | "fallback" = "0",
        "The fewest replicas while a signal cannot be read.",
        fallback_scale => |text| value::count(text, 0);
    OURS "fallback-after" = "3",
        "The failed readings in a row after which `fallback-scale` applies.",
        fallback_after => |text| value::count(text, 1);
    KNATIVE "enable-scale-to-zero" = "true",
        "`false` keeps one replica.",
        enable_scale_to_zero => |text| value::choice(text, &[("true", true), ("false", false)]);
    KNATIVE "scale-to-zero-pod-retention-period" | "scaleToZeroPodRetentionPeriod" = "0s",
        "How long the last replica stays once it is unwanted, up to 1h.",
        retention_period => |text| {
            let time = Some(value::duration(text)?).filter(|time| time.as_secs_f64() <= 3600.0);
            time.ok_or_else(|| "at most 1h".into())
        };
    KNATIVE "scale-to-zero-grace-period" = "30s",
        "On Kubernetes, how long the activators must have been in the path before the last pod goes.",
        scale_to_zero_grace_period => value::positive_duration;
    KNATIVE "target-burst-capacity" | "targetBurstCapacity" = "211",
        "On Kubernetes, the spare capacity at which traffic bypasses the activators. With -1 it never does.",
        target_burst_capacity => |text| {
            value::number(text, "-1, or a number of at least 0", |n| n == -1.0 || n >= 0.0)
        };
    OURS "load-balancing" = "auto",
        "`random`, `first-available` or `round-robin`. `auto` takes them for a limit of 0, of 1 to 3, and above.",
        load_balancing => |text| value::choice(text, &[
            ("auto", Balancing::Auto),
            ("random", Balancing::Random),
            ("first-available", Balancing::FirstAvailable),
            ("round-robin", Balancing::RoundRobin),
        ]);
    POD "max-replica-concurrency" = "1024 for `stabilized`",
        "A replica with this many requests, running and waiting, answers more with 503. At most 30000.",
        max_replica_concurrency => |text| {
            let count = value::count(text, 1).ok().filter(|count| *count <= 30_000);
            count.map(Some).ok_or_else(|| "a whole number from 1 to 30000".into())
        };
    POD "queue-depth" = "10000",
        "Requests that may wait for a slot. More get 503.",
        queue_depth => |text| value::count(text, 1);
    POD "queue-timeout" = "10m",
        "How long a request may wait for a slot, a cold start included. 0 is no limit.",
        queue_timeout => value::duration;
    POD "response-start-timeout" = "5m, unless `request-timeout` is set",
        "How long the app may take to start its reply, once the upload rests. 0 is no limit.",
        response_start_timeout => |text| value::duration(text).map(Some);
    POD "idle-timeout" = "1h",
        "How long a request or tunnel may move no byte either way. 0 is no limit.",
        idle_timeout => value::duration;
    POD "request-timeout" = "0s",
        "How long a request may take from getting a slot to its last byte. Tunnels are exempt. 0 is no limit.",
        request_timeout => value::duration;
    POD "readiness-path" = "not set",
        "A path that must answer 2xx or 3xx before a replica gets requests. Unset, an open port is enough.",
        readiness_path => |text| value::path(text).map(Some);
    OURS "progress-deadline" = "10m",
        "How long a replica may take to become ready before it is replaced.",
        progress_deadline => value::positive_duration;
    POD "drain-timeout" = "1h",
        "How long a withdrawn replica may take to finish its requests and tunnels.",
        drain_timeout => value::positive_duration;
    POD "termination-grace-period" = "30s",
        "The time between SIGTERM and SIGKILL.",
        termination_grace_period => value::duration;
    POD "quiet-period" = "20s",
        "On Kubernetes, a stopping pod takes requests until none has come for this long.",
        quiet_period => value::positive_duration;
    POD "ignore-paths" = "not set",
        "Requests for these paths, such as `/healthz, /status/*`, neither wake the service nor count as load.",
        ignore_paths => value::path_patterns;
    POD "ignore-user-agents" = "not set",
        "The same for requests whose `User-Agent` contains one of these, in any case.",
        ignore_user_agents => value::agent_parts;
    OURS "ignore-status" = "200",
        "The status that such a request gets while no replica is ready.",
        ignore_status => |text| {
            let status = text.parse().ok().filter(|status| (200..600).contains(status));
            status.ok_or_else(|| "a status from 200 to 599".into())
        };
    OURS "ignore-body" = "not set",
        "The text of that reply.",
        ignore_body => value::page;
    OURS "waiting-page-after" = "0s",
        "A browser that has waited this long for the first replica gets a waiting page. 0 is never.",
        waiting_page_after => |text| {
            // Less would turn the browser away before the autoscaler has heard of it.
            let time = Some(value::duration(text)?).filter(|it| it.is_zero() || it.as_millis() >= 100);
            time.ok_or_else(|| "0s, or at least 100ms".into())
        };
    OURS "waiting-page" = "a built-in page",
        "The HTML of that page. `{service}` and `{host}` are filled in.",
        waiting_page => value::page;
};
