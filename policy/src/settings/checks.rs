//! Settings that are each valid, but not together.

use super::{Error, Metric, PolicyName, Settings};
use crate::{nearest, seconds, signal::TRAFFIC};

impl Settings {
    /// Refuses settings that contradict each other.
    pub fn check(&self) -> Result<(), Error> {
        self.check_bounds()?;
        self.check_signals()?;
        let refuse = |names: &'static [_], text: String| Err(Error::Unusable { names, text });
        let (window, interval, most) =
            (seconds(self.window()), self.interval_seconds(), self.max_replica_concurrency());
        let target = self.target_per_replica().filter(|_| self.metric == Metric::Concurrency);
        match self.policy {
            PolicyName::Knative if window < 6 => Err(Error::Invalid {
                name: "window",
                value: format!("{window}s"),
                expected: "whole seconds from 6s to 1h".into(),
            }),
            PolicyName::Stabilized if window % interval != 0 => refuse(
                &["window", "interval"],
                format!("`window` ({window}s) must be a multiple of `interval` ({interval}s)"),
            ),
            PolicyName::Rules if self.scale_up_when.is_none() && self.scale_down_when.is_none() => refuse(
                &["policy"],
                "the policy `rules` needs `scale-up-when` or `scale-down-when`, such as `mean(load) > 10 * replicas`".into(),
            ),
            PolicyName::Rules if self.min_samples() > self.samples_per_window() => refuse(
                &["min-samples", "window", "interval"],
                format!(
                    "`min-samples` is {}, but a `window` of {window}s holds only {} at an `interval` of {interval}s",
                    self.min_samples(),
                    self.samples_per_window()
                ),
            ),
            _ if most > 0 && self.target.is_some() && target > Some(most.into()) => refuse(
                &["target", "max-replica-concurrency"],
                format!("`target` is above `max-replica-concurrency` ({most}), so it could never be reached"),
            ),
            _ => Ok(()),
        }
    }

    fn check_bounds(&self) -> Result<(), Error> {
        let min = ("min-scale", self.min_scale);
        let activation = ("activation-scale", self.activation_scale);
        let max = ("max-scale", self.max_scale.unwrap_or(0));
        let slots = ("container-concurrency", self.container_concurrency);
        let in_flight = ("max-replica-concurrency", self.max_replica_concurrency());
        let scheduled = ("schedule", self.scheduled_minimum());
        for (low, high) in [
            (min, max),
            (activation, max),
            (min, activation),
            (scheduled, max),
            (("fallback-scale", self.fallback_scale), max),
            (slots, in_flight),
        ] {
            if high.1 > 0 && low.1 > high.1 {
                return Err(Error::Conflict { names: [low.0, high.0], values: [low.1, high.1] });
            }
        }
        Ok(())
    }

    fn check_signals(&self) -> Result<(), Error> {
        let refuse = |names: &'static [_], text: String| Err(Error::Unusable { names, text });
        let (names, second_target): (&[_], _) = match self.metric {
            Metric::Concurrency => (&["target-concurrency", "metric"], self.target_concurrency),
            Metric::Rps => (&["target-rps", "metric"], self.target_rps),
        };
        if second_target.is_some() {
            return refuse(
                names,
                format!("`{}` is for the other `metric`; use `target` for this one", names[0]),
            );
        }
        if let Some(unused) = self.signals.iter().find(|signal| !self.watches(&signal.name)) {
            let use_in_rule =
                if self.policy == PolicyName::Rules { ", or a rule that names it" } else { "" };
            return refuse(
                &[],
                format!("the signal `{}` needs `per-replica`{use_in_rule}", unused.name),
            );
        }
        let known = || TRAFFIC.into_iter().chain(self.signals.iter().map(|signal| &*signal.name));
        let rules: [(&[_], _); 2] = [
            (&["scale-up-when"], &self.scale_up_when),
            (&["scale-down-when"], &self.scale_down_when),
        ];
        for (names, rule) in rules.into_iter().filter(|_| self.policy == PolicyName::Rules) {
            let mut used = rule.iter().flat_map(|rule| rule.signals());
            if let Some((name, at)) = used.find(|(name, _)| known().all(|it| it != *name)) {
                let all = || format!("there are `{}`", known().collect::<Vec<_>>().join("`, `"));
                let advice =
                    nearest(name, known()).map_or_else(all, |it| format!("the nearest is `{it}`"));
                return refuse(
                    names,
                    format!("in `{}` at character {at}, `{name}` is no signal; {advice}", names[0]),
                );
            }
        }
        Ok(())
    }

    /// Settings that are allowed but will not act as written, each with the reason.
    pub fn warnings(&self) -> Vec<(&'static str, String)> {
        use PolicyName::{Backlog, Knative, Rules, Stabilized};
        let mut warnings = Vec::new();
        if !self.waiting_page.is_empty() && self.waiting_page_after.is_zero() {
            let text = "`waiting-page` has no effect without `waiting-page-after`";
            warnings.push(("waiting-page", text.into()));
        }
        let capped = self.target.filter(|target| *target > self.capacity_per_replica());
        if let Some(target) = capped.filter(|_| self.policy == Knative) {
            let limit = self.container_concurrency;
            let text =
                format!("`target` ({target}) is capped at `container-concurrency` ({limit})");
            warnings.push(("target", text));
        }
        let (initial, max) = (self.initial_scale, self.usual_bounds().max.0);
        if max < initial {
            let text = format!("`initial-scale` ({initial}) is capped at `max-scale` ({max})");
            warnings.push(("initial-scale", text));
        }
        let usual = Self::default();
        let by_policy: [(_, _, &[_]); 9] = [
            ("scale-up-when", self.scale_up_when.is_some(), &[Rules]),
            ("scale-down-when", self.scale_down_when.is_some(), &[Rules]),
            ("min-samples", self.min_samples.is_some(), &[Rules]),
            ("cooldown", self.cooldown.is_some(), &[Backlog, Rules]),
            ("step", self.step != usual.step, &[Backlog, Rules]),
            ("cooldown-group", self.cooldown_group.is_some(), &[Backlog]),
            ("scale-down-delay", self.scale_down_delay != usual.scale_down_delay, &[Knative]),
            ("upscale-*", self.upscale != usual.upscale, &[Stabilized]),
            ("downscale-*", self.downscale != usual.downscale, &[Stabilized]),
        ];
        let idle = by_policy
            .into_iter()
            .filter(|(_, is_set, users)| *is_set && !users.contains(&self.policy));
        let policy = self.policy.name();
        warnings.extend(idle.map(|(name, ..)| {
            (name, format!("`{name}` has no effect under the policy `{policy}`"))
        }));
        warnings
    }

    /// Gives an unset `max-scale` a platform's default, or more where other settings need more.
    pub fn default_max_scale(&mut self, limit: u32) {
        let needed = [
            self.min_scale,
            self.initial_scale,
            self.activation_scale,
            self.fallback_scale,
            self.scheduled_minimum(),
        ];
        self.max_scale.get_or_insert(needed.into_iter().fold(limit, u32::max));
    }

    /// The highest of the periods that rely on `max-scale`.
    fn scheduled_minimum(&self) -> u32 {
        let periods = self.schedule.periods().iter().filter(|period| period.max.is_none());
        periods.filter_map(|period| period.min).max().unwrap_or(0)
    }
}

impl Error {
    /// The settings that it is about.
    pub fn names(&self) -> &[&'static str] {
        match self {
            Self::Unknown { .. } => &[],
            Self::Invalid { name, .. } => std::slice::from_ref(name),
            Self::Conflict { names, .. } => names,
            Self::Unusable { names, .. } => names,
        }
    }
}
