//! The kinds of value that the file has, with variables filled in.

use std::{
    cell::RefCell,
    path::{Path, PathBuf},
};

use http::{HeaderName, HeaderValue};
use tidegate_proto::{link::checked_token, port::parse_address};

use super::{
    Address, Fault, Place, Variables, command, fault, text,
    yaml::{Entry, Node, Value},
};
use crate::token::Token;

pub(super) struct Reader<'a> {
    path: &'a Path,
    variables: Variables<'a>,
    /// The values that have come from the environment.
    pub(super) expanded: RefCell<Vec<String>>,
}

impl<'a> Reader<'a> {
    pub(super) fn new(path: &'a Path, variables: Variables<'a>) -> Self {
        Self { path, variables, expanded: RefCell::default() }
    }

    pub(super) fn hosts(&self, entry: &Entry) -> Result<Vec<String>, Fault> {
        entry.node.items().iter().map(|host| self.host(host)).collect()
    }

    pub(super) fn flag(&self, entry: &Entry) -> Result<bool, Fault> {
        match &*self.value(entry)?.trim().to_lowercase() {
            "true" | "yes" | "on" => Ok(true),
            "false" | "no" | "off" => Ok(false),
            other => fault(
                entry.line,
                format!("`{}` is {other:?}, but expected `true` or `false`", entry.key),
            ),
        }
    }

    /// A refusal does not quote a value, which may be a credential.
    pub(super) fn headers(&self, parent: &Entry) -> Result<Vec<(HeaderName, String)>, Fault> {
        let header = |entry: &Entry| match (entry.key.parse(), self.value(entry)?.trim()) {
            (Ok(name), value) if HeaderValue::from_str(value).is_ok() => {
                Ok((name, value.to_owned()))
            }
            _ => fault(
                entry.line,
                format!("the header {:?} has a character that HTTP does not allow", entry.key),
            ),
        };
        parent.node.entries("`headers`")?.iter().map(header).collect()
    }

    pub(super) fn command(&self, node: &Node, has_port: bool) -> Result<Vec<String>, Fault> {
        let words = match &node.value {
            Value::Text(line) => {
                command::split(line).or_else(|message| fault(node.line, message))?
            }
            _ => {
                let words =
                    node.items().iter().map(|word| word.text("an argument").map(str::to_owned));
                words.collect::<Result<_, _>>()?
            }
        };
        // Variables go in after the split, so that a value is never more than one argument.
        let marked =
            words.into_iter().map(|word| if has_port { command::mark_port(word) } else { word });
        marked.map(|word| self.expand(&word, has_port, node.line)).collect()
    }

    pub(super) fn env(&self, node: &Node, has_port: bool) -> Result<Vec<(String, String)>, Fault> {
        let mut variables = Vec::new();
        for Entry { key, line, node } in node.entries("`env`")? {
            if key.is_empty() || key.contains(['=', '\0']) {
                return fault(*line, format!("expected a variable's name, not {key:?}"));
            }
            if has_port && &**key == "PORT" {
                return fault(*line, "`PORT` cannot be set: each replica gets its own");
            }
            let value = if matches!(node.value, Value::Empty) { "" } else { node.text(key)? };
            variables.push((key.to_string(), self.expand(value, has_port, *line)?));
        }
        // The order of the lines is no reason for a rollover.
        variables.sort();
        Ok(variables)
    }

    fn host(&self, node: &Node) -> Result<String, Fault> {
        let written = self.expand(node.text("a host")?, false, node.line)?;
        let host = written.trim().trim_end_matches('.').to_ascii_lowercase();
        let name = host.strip_prefix("*.").unwrap_or(&host);
        let is_label = |label: &str| {
            !label.is_empty()
                && label.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b))
        };
        let is_ipv6 = (host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')))
            .is_some_and(|address| address.parse::<std::net::Ipv6Addr>().is_ok());
        if host == "*" || is_ipv6 || (host.len() <= 253 && name.split('.').all(is_label)) {
            return Ok(host);
        }
        let expected = "an ASCII host such as shop.example or *.example, without scheme or port";
        fault(node.line, format!("expected {expected}, not {written:?}"))
    }

    pub(super) fn address(&self, entry: &Entry) -> Result<Address, Fault> {
        let text = self.value(entry)?;
        match parse_address(text.trim()) {
            Ok(socket) => Ok(Address { socket, place: Some(self.place(entry.line)) }),
            Err(error) => fault(entry.line, format!("`{}` is {text:?}: {error}", entry.key)),
        }
    }

    pub(super) fn folder(&self, entry: &Entry) -> Result<PathBuf, Fault> {
        match self.home().join(self.value(entry)?) {
            folder if folder.is_dir() => Ok(folder),
            other => fault(entry.line, format!("{} is not a folder", other.display())),
        }
    }

    /// The text of the file that `entry` names.
    pub(super) fn contents(&self, entry: &Entry) -> Result<String, Fault> {
        let path = self.home().join(self.value(entry)?);
        let bytes = text::read(&path).map_err(|error| error.to_string());
        let text = bytes.and_then(|bytes| text::decode(&bytes).map_err(|fault| fault.message));
        text.or_else(|cause| fault(entry.line, format!("{}: {cause}", path.display())))
    }

    /// From `key`, or from the file that `key-file` names. A refusal does not quote it.
    pub(super) fn token(&self, entries: &[Entry], key: &str) -> Result<Option<Token>, Fault> {
        let find = |key: &str| entries.iter().find(|entry| *entry.key == *key);
        let (line, text) = match (find(key), find(&format!("{key}-file"))) {
            (None, None) => return Ok(None),
            (Some(given), None) => (given.line, self.value(given)?),
            (None, Some(file)) => (file.line, self.contents(file)?),
            (_, Some(file)) => {
                return fault(file.line, format!("give `{key}` or `{key}-file`, but not both"));
            }
        };
        let token =
            checked_token(&text).or_else(|cause| fault(line, format!("in `{key}`, {cause}")))?;
        Ok(Some(Token::new(token)))
    }

    /// The base of relative paths.
    pub(super) fn home(&self) -> &Path {
        self.path.parent().filter(|home| *home != Path::new("")).unwrap_or(Path::new("."))
    }

    pub(super) fn texts(&self, items: &[Node], what: &str) -> Result<Vec<String>, Fault> {
        items.iter().map(|item| self.expand(item.text(what)?, false, item.line)).collect()
    }

    pub(super) fn value(&self, Entry { key, line, node }: &Entry) -> Result<String, Fault> {
        let text = node.text(&format!("`{key}`")).or_else(|error| fault(*line, error.message))?;
        self.expand(text, false, *line)
    }

    fn expand(&self, text: &str, has_port: bool, line: usize) -> Result<String, Fault> {
        let variables = |name: &str| {
            (self.variables)(name).inspect(|it| self.expanded.borrow_mut().push(it.clone()))
        };
        text::expand(text, has_port, &variables).or_else(|message| fault(line, message))
    }

    pub(super) fn place(&self, line: usize) -> Place {
        Place { source: self.path.to_owned(), line: Some(line) }
    }
}
