//! Tidegate's settings and scaling decisions.
//!
//! Nothing here does I/O or reads a clock. Time is an argument, in whole seconds.

mod decider;
mod duration;
mod peak;
mod scaler;
pub mod settings;
mod window;

pub use self::{
    decider::{Decider, Decision},
    duration::{DurationError, parse_duration},
    scaler::{Observation, Scaler},
    settings::Settings,
};

/// A point in time, in whole seconds from any even origin.
pub type Second = i64;

/// Seconds between two regular decisions.
pub const DECISION_PERIOD: Second = 2;

/// The one of `candidates` that `word` is most likely a misspelling of.
pub fn nearest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let plain = |text: &str| text.to_lowercase().replace(['-', '_'], "");
    let word = plain(word);
    let likeness = |candidate| strsim::jaro_winkler(&word, &plain(candidate));
    let scored = candidates.into_iter().map(|candidate| (likeness(candidate), candidate));
    scored.reduce(|best, next| if next.0 > best.0 { next } else { best }).map(|(_, name)| name)
}
