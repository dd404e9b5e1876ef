//! What a header means.

use clap::ValueEnum;

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub(crate) enum Role {
    Time,
    Load,
    Ready,
    Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub(crate) enum Unit {
    Ns,
    Us,
    Ms,
    S,
    Min,
    H,
    Excel,
}

/// A header in lower case, with `_` between its words and without its unit.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Header {
    pub(super) name: String,
    pub(super) unit: Option<Unit>,
}

impl Role {
    /// The best first, without `_`.
    fn names(self) -> &'static [&'static str] {
        match self {
            Self::Time => &[
                "time",
                "timestamp",
                "arrival",
                "arrivaltime",
                "arrivedat",
                "arrived",
                "datetime",
                "starttime",
                "start",
                "startedat",
                "ts",
                "t",
                "epoch",
                "unixtime",
                "timeutc",
                "timestamputc",
                "date",
                "second",
                "seconds",
            ],
            Self::Load => &["load"],
            Self::Ready => &["ready", "readyreplicas"],
            Self::Duration => {
                &["duration", "servicetime", "latency", "responsetime", "requesttime", "elapsed"]
            }
        }
    }

    /// The column that has this role. `chosen` are the user's.
    pub(super) fn find(self, headers: &[Header], chosen: &[(Self, String)]) -> Option<usize> {
        if let Some((_, name)) = chosen.iter().rfind(|(role, _)| *role == self) {
            return headers.iter().position(|header| *header == Header::new(name));
        }
        self.names()
            .iter()
            .find_map(|name| headers.iter().position(|it| it.name.replace('_', "") == *name))
    }
}

impl Unit {
    pub(super) fn named(word: &str) -> Option<Self> {
        Some(match word {
            "ns" | "nanos" | "nanoseconds" => Self::Ns,
            "us" | "µs" | "μs" | "micros" | "microseconds" => Self::Us,
            "ms" | "msec" | "millis" | "milliseconds" => Self::Ms,
            "s" | "sec" | "secs" | "seconds" => Self::S,
            "min" | "mins" | "minutes" => Self::Min,
            "h" | "hours" => Self::H,
            _ => return None,
        })
    }

    pub(super) fn to_seconds(self, number: f64) -> f64 {
        match self {
            Self::Ns => number / 1e9,
            Self::Us => number / 1e6,
            Self::Ms => number / 1e3,
            Self::S => number,
            Self::Min => number * 60.0,
            Self::H => number * 3600.0,
            Self::Excel => number * 86_400.0,
        }
    }
}

impl Header {
    pub(super) fn new(text: &str) -> Self {
        let text = text
            .strip_suffix("Ms")
            .map_or(text.to_owned(), |name| format!("{name} ms"))
            .to_lowercase();
        let words =
            |text| str::split(text, |c: char| !c.is_alphanumeric()).filter(|it| !it.is_empty());
        let (name, remark) = text.split_once(['(', '[']).unwrap_or((&text, ""));
        let mut name: Vec<_> = words(name).collect();
        let suffix = name.last().filter(|_| name.len() > 1).and_then(|word| Unit::named(word));
        name.truncate(name.len() - usize::from(suffix.is_some()));
        Self { name: name.join("_"), unit: suffix.or_else(|| words(remark).find_map(Unit::named)) }
    }
}

pub(super) fn role_and_header(text: &str) -> Result<(Role, String), &'static str> {
    let pair = text
        .split_once('=')
        .and_then(|(role, it)| Some((Role::from_str(role, true).ok()?, it.into())));
    pair.ok_or("expected time, load, ready or duration, then = and a header")
}
