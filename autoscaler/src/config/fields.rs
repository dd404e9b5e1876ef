//! The keys of one source or platform, for the file that implements it.

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    path::PathBuf,
    time::Duration,
};

use http::HeaderName;
use reqwest::Url;
use tidegate_policy::parse_duration;

use super::{
    Fault, Program, fault, keys,
    reader::Reader,
    yaml::{Entry, Node, Value},
};
use crate::connector::{self, Command, Connector, DEFAULT_TIMEOUT, Parse, Secret};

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
        let timeout = fields.timeout()?;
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

    pub(crate) fn required(&mut self, key: &str) -> Result<String, Fault> {
        self.text(key)?.filter(|text| !text.trim().is_empty()).ok_or_else(|| self.missing(key))
    }

    /// A single value is a list of one.
    pub(crate) fn list(&mut self, key: &str) -> Result<Vec<String>, Fault> {
        let items = self.find(key).map_or(&[][..], |entry| entry.node.items());
        let texts = self.reader.texts(items, &format!("`{key}`"))?;
        (key, &texts).hash(&mut self.fingerprint);
        Ok(texts)
    }

    pub(crate) fn one_or_more(
        &mut self,
        singular: &str,
        plural: &str,
    ) -> Result<Vec<String>, Fault> {
        let all = [self.list(singular)?, self.list(plural)?].concat();
        if all.is_empty() { Err(self.missing(plural)) } else { Ok(all) }
    }

    pub(crate) fn url(&mut self, key: &str) -> Result<Option<Url>, Fault> {
        let url = self.text(key)?.map(|text| connector::http::url(&text)).transpose();
        url.map_err(|error| self.refusal(key, format!("in `{key}`, {error}")))
    }

    pub(crate) fn file(&mut self, key: &str) -> Result<Option<PathBuf>, Fault> {
        match self.text(key)?.map(|name| self.reader.home().join(name)) {
            Some(path) if !path.is_file() => {
                Err(self.refusal(key, format!("{} is not a file", path.display())))
            }
            path => Ok(path),
        }
    }

    /// From `key`, or from the file that `key-file` names.
    pub(crate) fn secret(&mut self, key: &str) -> Result<Option<Secret>, Fault> {
        self.reader.expanded.take();
        let secret = match (self.text(key)?, self.file(&format!("{key}-file"))?) {
            (Some(_), Some(_)) => {
                return Err(
                    self.refusal(key, format!("give `{key}` or `{key}-file`, but not both"))
                );
            }
            (given, file) => given.map(Secret::Given).or(file.map(Secret::File)),
        };
        self.secrets.extend(secret.clone());
        self.hide_expanded();
        Ok(secret)
    }

    pub(crate) fn required_secret(&mut self, key: &str) -> Result<Secret, Fault> {
        self.secret(key)?.ok_or_else(|| self.missing(key))
    }

    /// The errors of `check` must not quote it.
    pub(crate) fn checked_secret(
        &mut self,
        key: &str,
        check: impl FnOnce(&str) -> anyhow::Result<()>,
    ) -> Result<Secret, Fault> {
        let secret = self.required_secret(key)?;
        let checked = secret.reveal().and_then(|text| check(&text));
        checked
            .map(|()| secret)
            .map_err(|error| self.refusal(key, format!("in `{key}`, {error:#}")))
    }

    pub(crate) fn headers(&mut self) -> Result<Vec<(HeaderName, Secret)>, Fault> {
        self.reader.expanded.take();
        let headers =
            self.find("headers").map_or(Ok(Vec::new()), |entry| self.reader.headers(entry))?;
        headers.hash(&mut self.fingerprint);
        self.secrets.extend(headers.iter().map(|(_, value)| Secret::Given(value.clone())));
        self.hide_expanded();
        Ok(headers.into_iter().map(|(name, value)| (name, Secret::Given(value))).collect())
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
        self.hide_expanded();
        Ok(Command(program))
    }

    pub(crate) fn refusal(&self, key: &str, message: impl Into<String>) -> Fault {
        Fault { line: self.find(key).unwrap_or(self.parent).line, message: message.into() }
    }

    pub(crate) fn missing(&self, key: &str) -> Fault {
        self.refusal(key, format!("`{}` needs `{key}`", self.parent.key))
    }

    pub(crate) fn timeout(&mut self) -> Result<Duration, Fault> {
        let allowed = Duration::from_millis(1)..=Duration::from_hours(1);
        let read = |text: &str| parse_duration(text).ok().filter(|it| allowed.contains(it));
        Ok(self.parsed("timeout", "a duration from 1ms to 1h", read)?.unwrap_or(DEFAULT_TIMEOUT))
    }

    /// The other side may quote only the part of a secret that came from the environment.
    fn hide_expanded(&mut self) {
        self.secrets.extend(self.reader.expanded.take().into_iter().map(Secret::Given));
    }

    fn find(&self, key: &str) -> Option<&Entry> {
        let is_set = |node: &Node| !matches!(node.value, Value::Empty);
        self.entries.iter().find(|entry| *entry.key == *key && is_set(&entry.node))
    }
}
