//! What a service scales on, besides its traffic.

use std::sync::Arc;

use crate::Settings;

/// Requests that are waiting or running.
pub const CONCURRENCY: &str = "concurrency";
/// Requests that arrive per second.
pub const RPS: &str = "rps";
/// The peak of the last five per-minute counts of requests.
pub(crate) const PER_MINUTE: &str = "requests_per_minute";
/// In a rule, whichever of the first two `metric` names.
pub(crate) const LOAD: &str = "load";
pub(crate) const TRAFFIC: [&str; 4] = [LOAD, CONCURRENCY, RPS, PER_MINUTE];
pub(crate) const MINUTES: usize = 5;

/// A number from outside, such as the length of a queue.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Signal {
    /// As a rule spells it.
    pub name: Arc<str>,
    /// How its readings become one value.
    pub kind: Kind,
    /// The value that one replica handles.
    pub per_replica: Option<f64>,
}

/// How a signal's readings become one value.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Kind {
    /// Their sum, as of several queues.
    #[default]
    Sum,
    /// The highest of the last five, which are counts per minute.
    PerMinute,
    /// The sum of those that are due within `look-ahead`.
    Scheduled,
}

/// One number from a source.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Reading {
    /// A count of items.
    pub amount: f64,
    /// The seconds until they are due. It is negative once they are overdue.
    pub due_in: f64,
}

impl Signal {
    /// A sum without a figure per replica. An error says what a name must be like.
    pub fn named(name: &str) -> Result<Self, String> {
        let plain = name.replace('-', "_");
        let is_word = plain.starts_with(|c: char| c.is_ascii_alphabetic())
            && plain.len() <= 63
            && plain.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        if !is_word {
            return Err(format!(
                "a signal's name is a letter and then letters, digits, `-` and `_`, not {name:?}"
            ));
        }
        if TRAFFIC.contains(&&*plain) || plain == "replicas" {
            return Err(format!("`{name}` is built in, so this signal needs another name"));
        }
        Ok(Self { name: plain.into(), kind: Kind::Sum, per_replica: None })
    }

    /// The value of one source's readings, oldest first. Several sources add up.
    pub fn value(&self, readings: &[Reading], settings: &Settings) -> f64 {
        let amounts = readings.iter().map(|reading| reading.amount);
        let is_due = |reading: &&Reading| reading.due_in < settings.look_ahead.as_secs_f64();
        match self.kind {
            Kind::Sum => amounts.fold(0.0, |sum, amount| sum + amount),
            Kind::PerMinute => amounts.rev().take(MINUTES).fold(0.0, f64::max),
            Kind::Scheduled => readings.iter().filter(is_due).fold(0.0, |sum, it| sum + it.amount),
        }
    }
}
