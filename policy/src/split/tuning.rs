//! A split's settings.

use std::time::Duration;

use crate::settings::{Error, value};

/// The defaults are Notify's. `docs/splits.md` explains each field.
#[derive(Clone, Debug, PartialEq)]
#[allow(missing_docs)]
#[non_exhaustive]
pub struct Tuning {
    pub adaptive: bool,
    pub slow_after: Duration,
    pub slow_delivery_after: Duration,
    pub slow_window: Duration,
    pub slow_check_interval: Duration,
    pub restore_after: Duration,
    pub response_start_timeout: Duration,
    pub idle_timeout: Duration,
    pub request_timeout: Duration,
    pub(super) step: u32,
    pub(super) hold_off: Duration,
    pub(super) slow_percentage: f64,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            adaptive: true,
            step: 10,
            hold_off: Duration::from_mins(1),
            restore_after: Duration::from_hours(1),
            slow_after: Duration::from_mins(4),
            slow_delivery_after: Duration::from_mins(4),
            slow_percentage: 30.0,
            slow_window: Duration::from_mins(10),
            slow_check_interval: Duration::from_mins(1),
            response_start_timeout: Duration::from_mins(5),
            idle_timeout: Duration::from_hours(1),
            request_timeout: Duration::ZERO,
        }
    }
}

type Apply = fn(&mut Tuning, &str) -> value::Parsed<()>;

macro_rules! table {
    ($($name:literal, $field:ident => $parse:expr;)*) => {
        &[$(($name, |tuning, text| $parse(text).map(|value| tuning.$field = value))),*]
    };
}

static TABLE: &[(&str, Apply)] = table! {
    "adaptive", adaptive => |text| value::choice(text, &[("true", true), ("false", false)]);
    "step", step => |text| {
        let step = value::count(text, 1).ok().filter(|step| *step <= super::TOTAL);
        step.ok_or_else(|| "a whole number from 1 to 100".to_owned())
    };
    "hold-off", hold_off => value::seconds_up_to_a_day;
    "restore-after", restore_after => value::seconds_up_to_a_day;
    "slow-after", slow_after => value::positive_duration;
    "slow-delivery-after", slow_delivery_after => |text| value::seconds_up_to_an_hour(text, 1);
    "slow-percentage", slow_percentage => |text| value::within(text, 1.0..=100.0);
    "slow-window", slow_window => |text| value::seconds_up_to_an_hour(text, 1);
    "slow-check-interval", slow_check_interval => |text| value::seconds_up_to_an_hour(text, 1);
    "response-start-timeout", response_start_timeout => value::duration;
    "idle-timeout", idle_timeout => value::duration;
    "request-timeout", request_timeout => value::duration;
};

impl Tuning {
    /// The names that [`set`](Self::set) takes.
    pub fn names() -> impl Iterator<Item = &'static str> {
        TABLE.iter().map(|(name, _)| *name)
    }

    /// Changes one setting. Call [`check`](Self::check) after the last change.
    pub fn set(&mut self, name: &str, value: &str) -> Result<(), Error> {
        let Some(&(name, apply)) = TABLE.iter().find(|(known, _)| *known == name) else {
            let nearest = crate::nearest(name, Self::names());
            return Err(Error::Unknown { name: name.to_owned(), nearest });
        };
        let invalid = |expected| Error::Invalid { name, value: value.to_owned(), expected };
        apply(self, value.trim()).map_err(invalid)
    }

    /// Refuses a window that would be over before anything in it could be slow.
    pub fn check(&self, takes_deliveries: bool) -> Result<(), Error> {
        let names: &[_] = match self.slow_window {
            _ if !self.adaptive => return Ok(()),
            window if window <= self.slow_after => &["slow-after", "slow-window"],
            window if window <= self.slow_delivery_after && takes_deliveries => {
                &["slow-delivery-after", "slow-window"]
            }
            _ => return Ok(()),
        };
        let text = format!("`slow-window` must be longer than `{}`, or nothing is slow", names[0]);
        Err(Error::Unusable { names, text })
    }
}
