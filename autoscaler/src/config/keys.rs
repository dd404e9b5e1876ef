//! Advice on a key that is misspelt or misplaced.

use tidegate_policy::{
    nearest,
    settings::{Definition, definitions},
};

use super::{
    Fault, fault,
    yaml::{Entry, Node, Value},
};

const TOP_KEYS: &[&str] = &[
    "listen",
    "admin",
    "state-dir",
    "defaults",
    "services",
    "splits",
    "admin-token",
    "admin-token-file",
];
const SERVICE_KEYS: &[&str] = &[
    "command",
    "hosts",
    "env",
    "dir",
    "settings",
    "signals",
    "worker",
    "kubernetes",
    "cloud-foundry",
    "app-service",
    "exec",
    "waiting-page-file",
];

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Level {
    Top,
    Service,
    Settings,
}

/// Refuses a key, with its proper place or the nearest valid name.
pub(super) fn unknown<T>(Entry { key, line, node }: &Entry, level: Level) -> Result<T, Fault> {
    let advice = match home_of(key) {
        Some(home) => home,
        None if is_service(node) => "a service belongs directly under `services`".into(),
        None if matches!(&**key, "port" | "ports") => {
            "each replica gets its port as `$PORT`, and callers use `listen`".into()
        }
        None => suggestion(key, level),
    };
    let what = if level == Level::Settings { "setting" } else { "key" };
    fault(*line, format!("unknown {what} `{}`; {advice}", key.escape_debug()))
}

/// Refuses a key in a place that takes only `keys`.
pub(super) fn not_among<T>(Entry { key, line, .. }: &Entry, keys: &[&str]) -> Result<T, Fault> {
    let advice = match nearest(key, keys.iter().copied()) {
        Some(name) => format!("the nearest valid name is `{name}`"),
        None => format!("expected {}", choices(keys)),
    };
    fault(*line, format!("unknown key `{}`; {advice}", key.escape_debug()))
}

pub(super) fn choices(names: &[&str]) -> String {
    match names {
        [others @ .., last] if !others.is_empty() => {
            format!("`{}` or `{last}`", others.join("`, `"))
        }
        _ => format!("`{}`", names.concat()),
    }
}

pub(super) fn check_name(Entry { key, line, .. }: &Entry) -> Result<(), Fault> {
    let is_allowed = |c: char| c.is_alphanumeric() || "-_.".contains(c);
    if key.is_empty() || key.len() > 253 || !key.chars().all(is_allowed) {
        return fault(
            *line,
            format!("expected a name of letters, digits, `-`, `_` and `.`, not {key:?}"),
        );
    }
    Ok(())
}

pub(super) fn check_service_name(entry @ Entry { key, line, node }: &Entry) -> Result<(), Fault> {
    check_name(entry)?;
    match home_of(key).filter(|_| !is_service(node)) {
        Some(home) => fault(*line, format!("expected a service's name; {home}")),
        None => Ok(()),
    }
}

fn is_service(node: &Node) -> bool {
    matches!(&node.value, Value::Map(entries) if entries.iter().any(|it| matches!(&*it.key, "command" | "worker" | "signals")))
}

fn home_of(key: &str) -> Option<String> {
    let home = match key {
        _ if TOP_KEYS.contains(&key) => "at the top level",
        _ if SERVICE_KEYS.contains(&key) => "directly under a service's name",
        _ => Definition::find(key).map(|_| "under a service's `settings`, or under `defaults`")?,
    };
    Some(format!("`{key}` belongs {home}"))
}

fn suggestion(key: &str, level: Level) -> String {
    let settings = || definitions().iter().map(|setting| setting.name);
    let keys = match level {
        Level::Top => TOP_KEYS,
        Level::Service => SERVICE_KEYS,
        Level::Settings => &[],
    };
    match (nearest(key, keys.iter().copied()), nearest(key, settings()), keys) {
        (Some(name), ..) | (_, Some(name), []) => format!("the nearest valid name is `{name}`"),
        (_, Some(name), _) => format!("the nearest valid name is `{name}`, which is a setting"),
        (.., []) => "`tidegate run --help` lists the settings".into(),
        _ => format!("expected {}", choices(keys)),
    }
}
