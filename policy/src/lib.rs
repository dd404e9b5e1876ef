//! Tidegate's settings and scaling decisions.
//!
//! Nothing here does I/O or reads a clock. Time is an argument, in whole seconds.

mod duration;
mod feeds;
mod policies;
pub mod record;
mod rule;
mod scaler;
mod schedule;
pub mod settings;
pub mod signal;
pub mod simulate;
pub mod split;
mod window;

pub use self::{
    duration::{DurationError, parse_duration},
    policies::Decision,
    scaler::{Observation, Scaler},
    settings::Settings,
};

/// A point in time, in whole seconds. Schedules and records take it for Unix time.
pub type Second = i64;

/// Seconds between two of Knative's decisions.
const DECISION_PERIOD: Second = 2;

/// The one of `candidates` that `word` is most likely a misspelling of, if any is like it.
pub fn nearest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let plain = |text: &str| text.to_lowercase().replace(['-', '_'], "");
    // An annotation's prefix is no part of the name.
    let word = plain(word.rsplit('/').next().unwrap_or(word));
    let likeness = |candidate: String| {
        let is_shortened = word.len() > 4 && candidate.ends_with(&word);
        // Jaro-Winkler misses a swap of two letters in a short word.
        let is_one_slip = word.len() > 2 && strsim::osa_distance(&word, &candidate) == 1;
        let least = if is_shortened {
            0.95
        } else if is_one_slip {
            0.75
        } else {
            0.0
        };
        strsim::jaro_winkler(&word, &candidate).max(least)
    };
    let scored = candidates.into_iter().map(|candidate| (likeness(plain(candidate)), candidate));
    let best = scored.reduce(|best, next| if next.0 > best.0 { next } else { best });
    best.filter(|(score, _)| *score >= 0.75).map(|(_, name)| name)
}

fn seconds(time: std::time::Duration) -> Second {
    time.as_secs() as Second
}
