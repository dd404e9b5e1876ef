//! The settings of each run.

use std::time::Duration;

use anyhow::{Context, bail, ensure};
use tidegate_policy::{
    Settings, parse_duration,
    settings::{Definition, PolicyName},
    signal::{CONCURRENCY, RPS, Signal},
};

use super::{Flags, trace::Loaded};

const START_TIME: &str = "start-time";
/// Times before 1971 are offsets, and no dates.
const FIRST_DATE: i64 = 365 * 86_400;

pub(super) struct Variant {
    pub(super) label: String,
    pub(super) settings: Settings,
    pub(super) start_time: Duration,
    has_schedule: bool,
}

impl Variant {
    /// There is at least one.
    pub(super) fn all(flags: &Flags) -> anyhow::Result<Vec<Self>> {
        let (settings, start_time) = (Settings::default(), flags.start_time);
        let mut base = Self { label: String::new(), settings, start_time, has_schedule: false };
        base.settings.signals.clone_from(&flags.signal);
        flags.set.iter().try_for_each(|(name, value)| base.set(name, value))?;
        let runs = flags
            .compare
            .iter()
            .flat_map(|it| if it.contains('=') { vec![&**it] } else { it.split(',').collect() });
        let variant = |run: &str| {
            let mut variant =
                Self { label: run.trim().to_owned(), settings: base.settings.clone(), ..base };
            let applied = pairs(run).iter().try_for_each(|(name, value)| variant.set(name, value));
            applied.map(|()| variant).with_context(|| format!("--compare {run}"))
        };
        let variants = runs.map(variant).collect::<anyhow::Result<Vec<_>>>()?;
        base.label = base.settings.policy.name().to_owned();
        Ok(if variants.is_empty() { vec![base] } else { variants })
    }

    /// Whether `--signal` or a rule names it.
    pub(super) fn uses(&self, signal: &Signal) -> bool {
        self.settings.watches(&signal.name)
    }

    /// Takes the signals of its rules from the trace, and checks that it has all that it needs.
    pub(super) fn fit(&mut self, loaded: &Loaded) -> anyhow::Result<()> {
        let has = |name: &str| loaded.signals.iter().any(|it| **it == *name);
        if let Some(missing) = self.settings.signals.iter().find(|signal| !has(&signal.name)) {
            bail!("--signal: the trace has no column `{}`", missing.name);
        }
        for signal in loaded.signals.iter().filter_map(|name| Signal::named(name).ok()) {
            let is_new = self.settings.signals.iter().all(|it| it.name != signal.name);
            if is_new && self.settings.policy == PolicyName::Rules && self.uses(&signal) {
                self.settings.signals.push(signal);
            }
        }
        self.settings.check()?;
        let metric = self.settings.metric.signal();
        let other = if metric == RPS { CONCURRENCY } else { RPS };
        ensure!(
            !has(other)
                || has(metric)
                || has("load")
                || self.settings.watches(other)
                || self.settings.policy == PolicyName::Backlog,
            "the trace has `{other}`, but `metric` is {metric}; add --set metric={other}"
        );
        ensure!(
            !(has("load") && has(metric)),
            "both `load` and `{metric}` give the load; add --column load=none"
        );
        self.settings.warnings().iter().for_each(|(_, warning)| eprintln!("warning: {warning}"));
        if self.has_schedule && loaded.trace.span().0 < FIRST_DATE {
            eprintln!(
                "warning: the trace has no dates, so `schedule` takes its 0 for Thursday 1970-01-01 00:00 UTC"
            );
        }
        Ok(())
    }

    fn set(&mut self, name: &str, value: &str) -> anyhow::Result<()> {
        match name {
            START_TIME => self.start_time = parse_duration(value)?,
            _ => self.has_schedule |= self.settings.set(name, value)? == "schedule",
        }
        Ok(())
    }
}

pub(super) fn signal(text: &str) -> Result<Signal, String> {
    let (name, figure) = text.split_once('=').ok_or("expected COLUMN=N, such as jobs=250")?;
    let mut signal = Signal::named(&name.trim().to_lowercase())?;
    let figure = figure.trim().parse().ok().filter(|it: &f64| it.is_finite() && *it > 0.0);
    signal.per_replica = Some(figure.ok_or("expected a number above 0 after the =")?);
    Ok(signal)
}

/// Splits `stabilized,target=2`. A comma that no name follows is part of a value, as in a schedule.
fn pairs(run: &str) -> Vec<(&str, String)> {
    let mut pairs: Vec<(_, String)> = Vec::new();
    for part in run.split(',') {
        let pair = part.split_once('=').map(|(name, value)| (name.trim(), value));
        let is_name = |name: &str| Definition::find(name).is_some() || !name.contains(' ');
        match (pair.filter(|(name, _)| is_name(name)), pairs.last_mut()) {
            (Some((name, value)), _) => pairs.push((name, value.into())),
            (None, Some((_, value))) => value.extend([",", part]),
            (None, None) => pairs.push(("policy", part.into())),
        }
    }
    pairs
}
