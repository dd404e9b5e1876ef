//! A service's `signals`.

use tidegate_policy::signal::{Kind, Signal};

use super::{Fault, Fields, fault, keys, reader::Reader, yaml::Entry};
use crate::{
    connector::Connector,
    signal::{SOURCES, Source, Sources},
};

const KINDS: [(&str, Kind); 3] =
    [("sum", Kind::Sum), ("per-minute", Kind::PerMinute), ("scheduled", Kind::Scheduled)];

pub(super) fn read(
    reader: &Reader<'_>,
    parent: &Entry,
) -> Result<(Vec<Signal>, Vec<Sources>), Fault> {
    let mut signals: Vec<(Signal, Sources)> = Vec::new();
    for entry in parent.node.entries("`signals`")? {
        let (signal, sources) = signal(reader, entry)?;
        if signals.iter().any(|(other, _)| other.name == signal.name) {
            return fault(entry.line, format!("two signals are named `{}`", signal.name));
        }
        signals.push((signal, sources));
    }
    Ok(signals.into_iter().unzip())
}

fn signal(reader: &Reader<'_>, parent: &Entry) -> Result<(Signal, Sources), Fault> {
    let mut signal = Signal::named(&parent.key).or_else(|flaw| fault(parent.line, flaw))?;
    let (mut sources, mut given_kind) = (Vec::new(), None);
    for entry in parent.node.entries(&format!("`{}`", parent.key))? {
        let invalid = |text: &str, expected: &str| Fault {
            line: entry.line,
            message: format!("`{}` is {text:?}, but expected {expected}", entry.key),
        };
        match &*entry.key {
            "per-replica" => {
                let text = reader.value(entry)?;
                let figure =
                    text.trim().parse().ok().filter(|it: &f64| it.is_finite() && *it > 0.0);
                signal.per_replica =
                    Some(figure.ok_or_else(|| invalid(&text, "a number above 0"))?);
            }
            "kind" => {
                let text = reader.value(entry)?;
                let kind = KINDS.iter().find(|(name, _)| *name == text.trim());
                given_kind = Some(
                    kind.ok_or_else(|| invalid(&text, "`sum`, `per-minute` or `scheduled`"))?.1,
                );
            }
            "sum" => {
                for item in entry.node.items() {
                    for entry in item.entries("each item of `sum`")? {
                        sources.push(source(reader, entry, &[])?);
                    }
                }
            }
            _ => sources.push(source(reader, entry, &["per-replica", "kind", "sum"])?),
        }
    }
    if sources.is_empty() {
        return fault(
            parent.line,
            format!("`{}` needs a source: {}", parent.key, keys::choices(&names())),
        );
    }
    signal.kind = given_kind.unwrap_or(sources[0].client.kind());
    Ok((signal, sources.into()))
}

fn source(
    reader: &Reader<'_>,
    entry: &Entry,
    other_keys: &[&str],
) -> Result<Connector<dyn Source>, Fault> {
    let unknown = || keys::not_among(entry, &[&names(), other_keys].concat());
    Fields::connector(reader, entry, SOURCES)?.map_or_else(unknown, Ok)
}

fn names() -> Vec<&'static str> {
    SOURCES.iter().map(|(name, _)| *name).collect()
}
