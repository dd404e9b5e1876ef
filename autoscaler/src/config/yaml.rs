//! YAML as a tree that remembers its lines. Every scalar stays text, so `10` and `"10"` are equal.

use std::{
    collections::{HashMap, HashSet},
    rc::Rc,
};

use saphyr_parser::{Event, Parser, ScalarStyle, Span, StrInput};

use super::{Fault, fault};

const DEPTH_LIMIT: usize = 32;
/// Aliases share their target, so only merge keys can make a small file large.
const MERGE_LIMIT: usize = 4_000_000;

#[derive(Clone, Debug)]
pub(super) struct Node {
    pub(super) line: usize,
    pub(super) value: Value,
}

#[derive(Clone, Debug)]
pub(super) enum Value {
    Empty,
    Text(Rc<str>),
    List(Rc<[Node]>),
    Map(Rc<[Entry]>),
}

#[derive(Clone, Debug)]
pub(super) struct Entry {
    pub(super) key: Rc<str>,
    pub(super) line: usize,
    pub(super) node: Node,
}

struct Builder<'a> {
    parser: Parser<'a, StrInput<'a>>,
    text: &'a str,
    anchors: HashMap<usize, Value>,
    merged: usize,
}

pub(super) fn parse(text: &str) -> Result<Node, Fault> {
    let mut builder =
        Builder { parser: Parser::new_from_str(text), text, anchors: HashMap::new(), merged: 0 };
    let mut root = Node { line: 1, value: Value::Empty };
    loop {
        match builder.next()? {
            (Event::StreamEnd, _) => return Ok(root),
            (Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd, _) => {}
            event => match (builder.node(event, 0)?, &root.value) {
                (Node { value: Value::Empty, .. }, _) => {}
                (document, Value::Empty) => root = document,
                (second, _) => {
                    return fault(second.line, "expected one document, but found a second");
                }
            },
        }
    }
}

/// The likely cause of a syntax error on `line`, where that is hard to see.
fn hint(text: &str, line: usize) -> String {
    let nearby = || (1..).zip(text.lines()).take(line).skip(line.saturating_sub(2));
    let needs_quotes =
        |source: &str| ["*.", "[*", "{port}", "${"].iter().any(|it| source.contains(it));
    match nearby().find(|(_, source)| source.contains('\u{a0}')) {
        Some((number, _)) => format!("; line {number} has a non-breaking space"),
        None if nearby().last().is_some_and(|(_, source)| needs_quotes(source)) => {
            "; a value with `*` or `{` may need quotes".into()
        }
        None => String::new(),
    }
}

impl<'a> Builder<'a> {
    fn next(&mut self) -> Result<(Event<'a>, Span), Fault> {
        match self.parser.next_event() {
            Some(Ok(event)) => Ok(event),
            Some(Err(error)) => {
                let line = error.marker().line();
                fault(line, format!("not valid YAML: {}{}", error.info(), hint(self.text, line)))
            }
            None => Ok((Event::StreamEnd, Span::default())),
        }
    }

    fn node(&mut self, (event, span): (Event<'a>, Span), depth: usize) -> Result<Node, Fault> {
        let line = span.start.line();
        if depth > DEPTH_LIMIT {
            return fault(line, format!("nested more than {DEPTH_LIMIT} levels deep"));
        }
        let (value, anchor) = match event {
            Event::Scalar(text, ScalarStyle::Plain, anchor, _)
                if matches!(&*text, "" | "~" | "null") =>
            {
                (Value::Empty, anchor)
            }
            Event::Scalar(text, ..) if text.contains(char::REPLACEMENT_CHARACTER) => {
                return fault(line, format!("{text:?} is not valid UTF-8; save the file as UTF-8"));
            }
            Event::Scalar(text, _, anchor, _) => (Value::Text(text.as_ref().into()), anchor),
            Event::SequenceStart(anchor, _) => (self.list(depth)?, anchor),
            Event::MappingStart(anchor, _) => (self.map(depth)?, anchor),
            Event::Alias(anchor) => match self.anchors.get(&anchor) {
                Some(value) => (value.clone(), 0),
                None => return fault(line, "an alias cannot be inside its own anchor"),
            },
            _ => return fault(line, "expected a value"),
        };
        if anchor > 0 {
            self.anchors.insert(anchor, value.clone());
        }
        Ok(Node { line, value })
    }

    fn list(&mut self, depth: usize) -> Result<Value, Fault> {
        let mut items = Vec::new();
        loop {
            match self.next()? {
                (Event::SequenceEnd, _) => return Ok(Value::List(items.into())),
                event => items.push(self.node(event, depth + 1)?),
            }
        }
    }

    fn map(&mut self, depth: usize) -> Result<Value, Fault> {
        let (mut entries, mut bases, mut keys) = (Vec::new(), Vec::new(), HashSet::new());
        loop {
            let Node { line, value } = match self.next()? {
                (Event::MappingEnd, _) => break,
                event => self.node(event, depth + 1)?,
            };
            let Value::Text(key) = value else { return fault(line, "expected a name as a key") };
            let event = self.next()?;
            let node = self.node(event, depth + 1)?;
            match (&*key, &node.value) {
                ("<<", Value::List(several)) => bases.extend(several.iter().cloned()),
                ("<<", _) => bases.push(node),
                _ if keys.insert(key.clone()) => entries.push(Entry { key, line, node }),
                _ => return fault(line, format!("`{key}` is given twice")),
            }
        }
        for base in bases {
            let inherited = base.entries("`<<`")?;
            self.merged += inherited.len();
            if self.merged > MERGE_LIMIT {
                return fault(base.line, "too many merged keys");
            }
            entries.extend(inherited.iter().filter(|it| keys.insert(it.key.clone())).cloned());
        }
        Ok(Value::Map(entries.into()))
    }
}

impl Node {
    /// The keys of a map. Nothing at all is an empty map. `what` names the node in an error.
    pub(super) fn entries(&self, what: &str) -> Result<&[Entry], Fault> {
        match &self.value {
            Value::Empty => Ok(&[]),
            Value::Map(entries) => Ok(entries),
            _ => fault(self.line, format!("expected {what} to hold `key: value` pairs")),
        }
    }

    /// The items of a list. A single value is a list of one.
    pub(super) fn items(&self) -> &[Node] {
        match &self.value {
            Value::Empty => &[],
            Value::List(items) => items,
            _ => std::slice::from_ref(self),
        }
    }

    pub(super) fn text(&self, what: &str) -> Result<&str, Fault> {
        match &self.value {
            Value::Text(text) => Ok(text),
            // Without quotes, YAML takes these for maps.
            Value::Map(entries) if is_placeholder(entries, "port") => Ok("{port}"),
            Value::Map(entries) if is_placeholder(entries, "count") => Ok("{count}"),
            Value::Empty => fault(self.line, format!("expected a value for {what}")),
            _ => fault(self.line, format!("expected a single value for {what}")),
        }
    }
}

fn is_placeholder(entries: &[Entry], name: &str) -> bool {
    matches!(entries, [Entry { key, node: Node { value: Value::Empty, .. }, .. }] if **key == *name)
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    fn flat(node: &Node) -> String {
        match &node.value {
            Value::Empty => "~".into(),
            Value::Text(text) => text.to_string(),
            Value::List(items) => {
                format!("[{}]", items.iter().map(flat).collect::<Vec<_>>().join(","))
            }
            Value::Map(entries) => {
                let pairs = entries.iter().map(|it| format!("{}: {}", it.key, flat(&it.node)));
                format!("{{{}}}", pairs.collect::<Vec<_>>().join(","))
            }
        }
    }

    #[test]
    fn own_keys_win_over_merged_ones() {
        let tree = parse("---\na: &base {x: 1, y: 2}\nb: {<<: *base, y: '3'}\n---\n").unwrap();
        assert_eq!(flat(&tree), "{a: {x: 1,y: 2},b: {y: 3,x: 1}}");
    }

    #[test]
    fn faults_have_their_line() {
        let deep = format!("a:\n  {}", "[".repeat(100) + &"]".repeat(100));
        for (text, line, start) in [
            ("a: 1\nb: 2\na: 3", 3, "`a` is given twice"),
            ("a: 1\n---\nb: 2", 3, "expected one document"),
            ("a: 1\nb: &b [*b]", 2, "an alias"),
            ("a:\n  b: 1\n c: 2", 3, "not valid YAML"),
            (&deep, 2, "nested more"),
        ] {
            let fault = parse(text).unwrap_err();
            assert!(fault.line == line && fault.message.starts_with(start), "{text}: {fault:?}");
        }
    }

    #[test]
    fn a_syntax_error_that_is_hard_to_see_gets_a_hint() {
        for (text, end) in [
            ("a:\u{a0}1\nb: 2", "line 1 has a non-breaking space"),
            ("a: [*.b]", "may need quotes"),
        ] {
            assert!(parse(text).unwrap_err().message.ends_with(end), "{text}");
        }
    }

    fn tree() -> impl Strategy<Value = String> {
        "[a-m0-9]{1,4}".prop_recursive(4, 30, 4, |inner| {
            let list = prop::collection::vec(inner.clone(), 0..4);
            let map = prop::collection::btree_map("[a-m]{1,3}", inner, 0..4);
            prop_oneof![
                list.prop_map(|items| format!("[{}]", items.join(","))),
                map.prop_map(|map| {
                    let pairs: Vec<_> =
                        map.iter().map(|(key, value)| format!("{key}: {value}")).collect();
                    format!("{{{}}}", pairs.join(","))
                }),
            ]
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_tree_survives_being_written_and_read(text in tree()) {
            prop_assert_eq!(flat(&parse(&text).unwrap()), text);
        }

        #[test]
        fn noise_is_read_or_refused_at_one_of_its_lines(text in "([a:\\[\\]{},&*'\"#|? \n-]|<<: |: ){0,40}") {
            if let Err(fault) = parse(&text) {
                prop_assert!((1..=text.lines().count() + 2).contains(&fault.line), "{fault:?}");
            }
        }
    }
}
