//! One service of the file.

use std::collections::HashMap;

use tidegate_policy::{Settings, settings::Definition};

use super::{
    DEFAULT_MAX_SCALE, Fault, Fields, Program, Runs, Spec, fault,
    keys::{self, Level, unknown},
    reader::Reader,
    signals,
    yaml::{Entry, Value},
};
use crate::platform::remote::PLATFORMS;

/// Settings, and the line that last gave each.
#[derive(Clone, Default)]
pub(super) struct Layer {
    settings: Settings,
    lines: HashMap<&'static str, usize>,
}

impl Reader<'_> {
    pub(super) fn service(
        &self,
        service: &Entry,
        defaults: &Layer,
        warnings: &mut Vec<String>,
    ) -> Result<Spec, Fault> {
        keys::check_service_name(service)?;
        let (name, entries) = (&service.key, service.node.entries(&format!("`{}`", service.key))?);
        let (mut hosts, mut layer, mut sources) = (Vec::new(), defaults.clone(), Vec::new());
        let (mut remote, mut is_worker) = (None, None);
        for entry in entries {
            match &*entry.key {
                "command" | "env" | "dir" | "waiting-page-file" => {}
                "hosts" => hosts = self.hosts(entry)?,
                "worker" => is_worker = Some(self.flag(entry)?),
                "signals" => (layer.settings.signals, sources) = signals::read(self, entry)?,
                "settings" => self.settings(entry, &mut layer)?,
                _ => match (Fields::connector(self, entry, PLATFORMS)?, &remote) {
                    (None, _) => return unknown(entry, Level::Service),
                    (Some(_), Some(_)) => {
                        return fault(entry.line, format!("`{name}` has two platforms"));
                    }
                    (platform, None) => remote = platform,
                },
            }
        }
        let find = |keys: &[&str]| entries.iter().find(|entry| keys.contains(&&*entry.key));
        if let Some(entry) = find(&["waiting-page-file"]) {
            let set = layer.settings.set("waiting-page", &self.contents(entry)?);
            layer
                .lines
                .insert(set.or_else(|error| fault(entry.line, error.to_string()))?, entry.line);
        }
        if let Some((remote, local)) = remote.as_ref().zip(find(&["command", "env", "dir"])) {
            return fault(
                local.line,
                format!(
                    "`{}` is for local processes, but `{name}` runs on `{}`",
                    local.key, remote.kind
                ),
            );
        }
        if let Some(entry) =
            find(&["worker"]).filter(|_| remote.is_some() && is_worker == Some(false))
        {
            return fault(
                entry.line,
                "requests cannot be routed to another platform, so `worker` must be true",
            );
        }
        layer.settings.is_worker = is_worker.unwrap_or(remote.is_some());
        if let Some(entry) = find(&["hosts"]).filter(|_| layer.settings.is_worker) {
            return fault(entry.line, "a worker takes no requests, so it has no `hosts`");
        }
        let runs = match remote {
            Some(remote) => Runs::Remote(remote.into()),
            None => Runs::Program(self.program(service, entries, &layer.settings)?.into()),
        };
        let settings = self.checked(layer, service, matches!(runs, Runs::Program(_)), warnings)?;
        Ok(Spec { hosts, runs, settings, sources })
    }

    fn program(
        &self,
        service: &Entry,
        entries: &[Entry],
        settings: &Settings,
    ) -> Result<Program, Fault> {
        let (find, has_port) =
            (|key: &str| entries.iter().find(|entry| *entry.key == *key), !settings.is_worker);
        let Some(command) = find("command") else {
            let platforms =
                keys::choices(&PLATFORMS.iter().map(|(name, _)| *name).collect::<Vec<_>>());
            return fault(
                service.line,
                format!("`{}` has no `command`, nor {platforms}", service.key),
            );
        };
        let program = Program {
            command: self.command(&command.node, has_port)?,
            env: find("env").map_or(Ok(Vec::new()), |it| self.env(&it.node, has_port))?,
            folder: find("dir").map_or(Ok(self.home().to_owned()), |it| self.folder(it))?,
            readiness_path: settings.readiness_path.clone().filter(|_| has_port),
            is_worker: settings.is_worker,
        };
        program.locate().map(|_| program).or_else(|message| fault(command.line, message))
    }

    fn checked(
        &self,
        layer: Layer,
        service: &Entry,
        is_local: bool,
        warnings: &mut Vec<String>,
    ) -> Result<Settings, Fault> {
        let (Layer { mut settings, lines }, name) = (layer, &service.key);
        let line_of = |names: &[&str]| {
            names.iter().filter_map(|name| lines.get(name).copied()).max().unwrap_or(service.line)
        };
        if let Err(error) = settings.check() {
            return fault(line_of(error.names()), format!("in `{name}`, {error}"));
        }
        if settings.is_worker && !settings.runs_unasked() {
            return fault(
                service.line,
                format!(
                    "nothing would start the worker `{name}`; give it `signals`, a `schedule` or `min-scale`"
                ),
            );
        }
        if is_local {
            settings.default_max_scale(DEFAULT_MAX_SCALE);
        }
        for (setting, text) in settings.warnings() {
            warnings.push(format!("{}: in `{name}`, {text}", self.place(line_of(&[setting]))));
        }
        Ok(settings)
    }

    pub(super) fn settings(&self, parent: &Entry, layer: &mut Layer) -> Result<(), Fault> {
        let mut given = HashMap::new();
        for entry in parent.node.entries(&format!("`{}`", parent.key))? {
            if Definition::find(&entry.key).is_none() {
                return unknown(entry, Level::Settings);
            }
            let value = match &entry.node.value {
                Value::List(periods) if &*entry.key == "schedule" => {
                    self.texts(periods, "a period")?.join("; ")
                }
                Value::List(items)
                    if matches!(&*entry.key, "ignore-paths" | "ignore-user-agents") =>
                {
                    self.texts(items, "an item")?.join(",")
                }
                _ => self.value(entry)?,
            };
            let set = layer.settings.set(&entry.key, &value);
            let name = set.or_else(|error| fault(entry.line, error.to_string()))?;
            if let Some(earlier) = given.insert(name, &entry.key) {
                return fault(
                    entry.line,
                    format!("`{}` and `{earlier}` are the same setting", entry.key),
                );
            }
            layer.lines.insert(name, entry.line);
        }
        Ok(())
    }
}
