//! The keys of one source or platform, for the file that implements it.

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    time::Duration,
};

use tidegate_policy::parse_duration;

use super::{
    Fault, Program, fault,
    file::Reader,
    keys,
    yaml::{Entry, Node, Value},
};
use crate::{
    connector::{Command, Connector, DEFAULT_TIMEOUT, Secret},
    signal::Parse,
};

pub(crate) struct Fields<'a> {
    reader: &'a Reader<'a>,
    parent: &'a Entry,
    entries: Vec<Entry>,
    /// Of every value that has been taken.
    fingerprint: DefaultHasher,
    secrets: Vec<Secret>,
}

impl<'a> Fields<'a> {
    /// The connector that `parent` describes, if its key is one of `kinds`.
    pub(super) fn connector<T: ?Sized>(
        reader: &'a Reader<'a>,
        parent: &'a Entry,
        kinds: &[(&'static str, Parse<T>)],
    ) -> Result<Option<Connector<T>>, Fault> {
        let Some(&(kind, parse)) = kinds.iter().find(|(kind, _)| **kind == *parent.key) else {
            return Ok(None);
        };
        let entries = parent.node.entries("").unwrap_or_default().to_vec();
        let mut fields = Self {
            reader,
            parent,
            entries,
            fingerprint: DefaultHasher::new(),
            secrets: Vec::new(),
        };
        let client = parse(&mut fields)?;
        let timeout = fields.duration("timeout")?.unwrap_or(DEFAULT_TIMEOUT);
        Ok(Some(Connector {
            kind,
            client,
            timeout,
            fingerprint: fields.fingerprint.finish(),
            secrets: fields.secrets,
        }))
    }

    /// Lets a plain value stand for `key`.
    pub(crate) fn shorthand(&mut self, key: &str) {
        if matches!(self.parent.node.value, Value::Text(_) | Value::List(_)) {
            self.entries.push(Entry { key: key.into(), ..self.parent.clone() });
        }
    }

    /// Refuses every other key. `timeout` is always allowed.
    pub(crate) fn allow(&self, keys: &[&str]) -> Result<(), Fault> {
        if self.entries.is_empty() {
            self.parent.node.entries(&format!("`{}`", self.parent.key))?;
        }
        let keys = [keys, &["timeout"]].concat();
        self.entries
            .iter()
            .find(|it| !keys.contains(&&*it.key))
            .map_or(Ok(()), |it| keys::not_among(it, &keys))
    }

    pub(crate) fn text(&mut self, key: &str) -> Result<Option<String>, Fault> {
        let text = self.find(key).map(|entry| self.reader.value(entry)).transpose()?;
        (key, &text).hash(&mut self.fingerprint);
        Ok(text)
    }

    /// `read` gives `None` for anything but the `expected`.
    pub(crate) fn parsed<T>(
        &mut self,
        key: &str,
        expected: &str,
        read: impl FnOnce(&str) -> Option<T>,
    ) -> Result<Option<T>, Fault> {
        let Some(text) = self.text(key)? else { return Ok(None) };
        read(text.trim()).map(Some).ok_or_else(|| {
            self.refusal(key, format!("`{key}` is {text:?}, but expected {expected}"))
        })
    }

    /// With `env` and `dir` beside it. What the environment has put into it counts as secret.
    pub(crate) fn command(&mut self, key: &str) -> Result<Command, Fault> {
        let (reader, run) = (self.reader, self.find(key).ok_or_else(|| self.missing(key))?.clone());
        reader.expanded.take();
        let program = Program {
            command: reader.command(&run.node, false)?,
            env: self.find("env").map_or(Ok(Vec::new()), |it| reader.env(&it.node, false))?,
            folder: self
                .find("dir")
                .map_or(Ok(reader.home().to_owned()), |it| reader.folder(it))?,
            ..Program::default()
        };
        program.locate().or_else(|message| fault(run.line, message))?;
        (&program.command, &program.env, &program.folder).hash(&mut self.fingerprint);
        self.secrets.extend(reader.expanded.take().into_iter().map(Secret::Given));
        Ok(Command(program))
    }

    pub(crate) fn refusal(&self, key: &str, message: impl Into<String>) -> Fault {
        Fault { line: self.find(key).unwrap_or(self.parent).line, message: message.into() }
    }

    pub(crate) fn missing(&self, key: &str) -> Fault {
        self.refusal(key, format!("`{}` needs `{key}`", self.parent.key))
    }

    fn duration(&mut self, key: &str) -> Result<Option<Duration>, Fault> {
        let allowed = Duration::from_millis(1)..=Duration::from_hours(1);
        self.parsed(key, "a duration from 1ms to 1h", |text| {
            parse_duration(text).ok().filter(|it| allowed.contains(it))
        })
    }

    fn find(&self, key: &str) -> Option<&Entry> {
        let is_set = |node: &Node| !matches!(node.value, Value::Empty);
        self.entries.iter().find(|entry| *entry.key == *key && is_set(&entry.node))
    }
}
