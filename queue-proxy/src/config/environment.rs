//! Typed access to environment variables.

use std::{collections::BTreeMap, str::FromStr};

use anyhow::{Context, anyhow, bail};

/// The process's variables, or a test's.
#[derive(Debug, Default)]
pub(crate) struct Environment(BTreeMap<String, String>);

impl<Text: Into<String>> FromIterator<(Text, Text)> for Environment {
    fn from_iter<Pairs: IntoIterator<Item = (Text, Text)>>(pairs: Pairs) -> Self {
        Self(pairs.into_iter().map(|(name, value)| (name.into(), value.into())).collect())
    }
}

impl Environment {
    pub(super) fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    /// Empty if the variable is not set.
    pub(super) fn text(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    pub(super) fn required(&self, name: &str) -> anyhow::Result<&str> {
        self.0.get(name).map(String::as_str).with_context(|| format!("{name} is not set"))
    }

    pub(super) fn number<N: FromStr>(&self, name: &str) -> anyhow::Result<N> {
        let text = self.required(name)?;
        text.parse()
            .map_err(|_| anyhow!("{name} is {text:?}, but expected a whole number in range"))
    }

    pub(super) fn optional_number<N: FromStr>(&self, name: &str) -> anyhow::Result<Option<N>> {
        self.has(name).then(|| self.number(name)).transpose()
    }

    /// Takes Go's spellings.
    pub(super) fn flag(&self, name: &str) -> anyhow::Result<bool> {
        match self.0.get(name).map(String::as_str) {
            Some("1" | "t" | "T" | "true" | "True" | "TRUE") => Ok(true),
            None | Some("0" | "f" | "F" | "false" | "False" | "FALSE") => Ok(false),
            Some(text) => bail!("{name} is {text:?}, but expected true or false"),
        }
    }

    /// The names that start with `prefix` and have a value.
    pub(super) fn names<'a>(&'a self, prefix: &'a str) -> impl Iterator<Item = &'a str> {
        let set = self
            .0
            .iter()
            .filter(move |(name, value)| name.starts_with(prefix) && !value.is_empty());
        set.map(|(name, _)| name.as_str())
    }
}
