//! A CEL expression over statistics of signals.
//!
//! It is checked and rewritten before CEL runs it. Every number becomes a decimal, since CEL would
//! refuse `replicas * 0.5`. Lists and macros are refused, so a tenant's rule has a bounded cost.

use std::{sync::Arc, thread};

use cel::{
    Context, IdedExpr, Value,
    common::ast::{CallExpr, Expr, LiteralValue, SourceInfo, operators as op},
    parser::Parser,
};

use crate::nearest;

const LENGTH_LIMIT: usize = 1000;
const DEPTH_LIMIT: u16 = 16;
/// Of operators inside each other. Evaluation recurses on its caller's stack.
const NESTING_LIMIT: usize = 32;
/// The parser takes several hundred KiB for each level of a debug build.
const PARSER_STACK: usize = 64 << 20;
const REPLICAS: &str = "replicas";
const STATISTICS: [(&str, Statistic); 4] = [
    ("mean", Statistic::Mean),
    ("max", Statistic::Max),
    ("min", Statistic::Min),
    ("last", Statistic::Last),
];

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Rule(Arc<Checked>);

#[derive(Debug, Default, PartialEq)]
struct Checked {
    source: String,
    expression: IdedExpr,
    terms: Vec<Term>,
    has_fraction: bool,
    nesting: usize,
}

/// A call such as `mean(orders)`, which becomes a variable.
#[derive(Debug, PartialEq)]
struct Term {
    variable: String,
    statistic: Statistic,
    signal: String,
    position: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Statistic {
    Mean,
    Max,
    Min,
    Last,
}

#[derive(Clone, Copy, PartialEq)]
enum Type {
    Number,
    Truth,
}

/// A position in characters from 1, and what is wrong there.
type Flaw = (usize, String);

impl Rule {
    pub(crate) fn parse(source: &str) -> Result<Self, String> {
        if source.chars().count() > LENGTH_LIMIT {
            return Err(format!("at most {LENGTH_LIMIT} characters"));
        }
        // One line keeps positions simple. A comment would swallow the lines after it.
        let lines = source.lines().map(|line| line.split("//").next().unwrap_or(line));
        let source = lines.collect::<Vec<_>>().join(" ");
        let checked = with_deep_stack(|| Checked::new(source))
            .map_err(|(at, flaw)| format!("a rule; at character {at}, {flaw}"));
        checked.map(|checked| Self(checked.into()))
    }

    pub(crate) fn source(&self) -> &str {
        &self.0.source
    }

    /// Each use of a signal, and its position.
    pub(crate) fn signals(&self) -> impl Iterator<Item = (&str, usize)> {
        self.0.terms.iter().map(|term| (&*term.signal, term.position))
    }

    /// Whether all of its numbers are whole.
    pub(crate) fn is_whole(&self) -> bool {
        !self.0.has_fraction
    }

    /// `None` if the answer depends on a value that is missing, or on one such as 0 / 0.
    pub(crate) fn holds(
        &self,
        replicas: u32,
        value: impl Fn(Statistic, &str) -> Option<f64>,
    ) -> Option<bool> {
        let mut context = Context::empty();
        context.add_variable_from_value(REPLICAS, f64::from(replicas));
        for term in &self.0.terms {
            if let Some(value) = value(term.statistic, &term.signal) {
                context.add_variable_from_value(&*term.variable, value);
            }
        }
        match context.resolve(&self.0.expression) {
            Ok(Value::Bool(holds)) => Some(holds),
            _ => None,
        }
    }
}

impl Checked {
    fn new(source: String) -> Result<Self, Flaw> {
        if let Some((at, odd)) = source.chars().enumerate().find(|(_, it)| !it.is_ascii()) {
            return Err((at + 1, format!("`{odd}` is not part of CEL")));
        }
        let parsed = Parser::new().max_recursion_depth(DEPTH_LIMIT).parse_with_source_info(&source);
        let (mut expression, places) = parsed.map_err(|errors| {
            let first = errors.errors.into_iter().next().map(|it| (it.pos.1, it.msg));
            let (column, message) = first.unwrap_or_default();
            let message =
                message.trim_start_matches("Syntax error: ").replace("'<EOF>'", "at the end");
            (
                column.max(1) as usize,
                message.split(" expecting ").next().unwrap_or_default().to_owned(),
            )
        })?;
        let mut checked = Self { source, ..Self::default() };
        checked.expect(Type::Truth, &mut expression, &places)?;
        Ok(Self { expression, ..checked })
    }

    fn expect(
        &mut self,
        wanted: Type,
        node: &mut IdedExpr,
        places: &SourceInfo,
    ) -> Result<(), Flaw> {
        let flaw = match (wanted, self.check(node, places)?) {
            (Type::Number, Type::Truth) => "a number is needed, and this is true or false",
            (Type::Truth, Type::Number) => "a comparison such as `> 5` is missing",
            _ => return Ok(()),
        };
        Err((position(node, places), flaw.into()))
    }

    fn check(&mut self, node: &mut IdedExpr, places: &SourceInfo) -> Result<Type, Flaw> {
        let at = position(node, places);
        let number = match &mut node.expr {
            Expr::Literal(LiteralValue::Boolean(_)) => return Ok(Type::Truth),
            Expr::Literal(LiteralValue::Int(number)) => **number as f64,
            Expr::Literal(LiteralValue::UInt(number)) => **number as f64,
            Expr::Literal(LiteralValue::Double(number)) => **number,
            Expr::Ident(name) if name == REPLICAS => return Ok(Type::Number),
            Expr::Ident(name) => {
                return Err((
                    at,
                    format!(
                        "`{name}` is neither `{REPLICAS}` nor in a call such as `mean({name})`"
                    ),
                ));
            }
            Expr::Call(call)
                if call.target.is_none() && call.func_name.starts_with(char::is_alphabetic) =>
            {
                node.expr = Expr::Ident(self.term(call, at, places)?);
                return Ok(Type::Number);
            }
            Expr::Call(_) if self.nesting == NESTING_LIMIT => {
                return Err((
                    at,
                    format!("more than {NESTING_LIMIT} operators are inside each other"),
                ));
            }
            Expr::Call(call) if call.target.is_none() => {
                self.nesting += 1;
                return self.operation(call, at, places).inspect(|_| self.nesting -= 1);
            }
            _ => {
                return Err((
                    at,
                    "only numbers, `replicas`, operators and statistics are allowed".into(),
                ));
            }
        };
        self.has_fraction |= number.fract() != 0.0;
        node.expr = Expr::Literal(LiteralValue::Double(number.into()));
        Ok(Type::Number)
    }

    fn term(&mut self, call: &CallExpr, at: usize, places: &SourceInfo) -> Result<String, Flaw> {
        let name = &call.func_name;
        // A call's own position is that of its bracket.
        let at = at.saturating_sub(name.len()).max(1);
        let Some(&(_, statistic)) = STATISTICS.iter().find(|it| it.0 == name) else {
            let advice = nearest(name, STATISTICS.map(|it| it.0))
                .map_or("there are `mean`, `max`, `min` and `last`".into(), |it| {
                    format!("the nearest is `{it}`")
                });
            return Err((at, format!("`{name}` is no function; {advice}")));
        };
        let [argument @ IdedExpr { expr: Expr::Ident(signal), .. }] = &call.args[..] else {
            return Err((at, format!("`{name}` takes the name of one signal, with `_` for `-`")));
        };
        let (variable, position) = (format!("{name}_of_{signal}"), position(argument, places));
        self.terms.push(Term {
            variable: variable.clone(),
            statistic,
            signal: signal.clone(),
            position,
        });
        Ok(variable)
    }

    fn operation(
        &mut self,
        call: &mut CallExpr,
        at: usize,
        places: &SourceInfo,
    ) -> Result<Type, Flaw> {
        let (operands, result) = match (&*call.func_name, &mut call.args[..]) {
            (op::CONDITIONAL, [condition, then, otherwise]) => {
                self.expect(Type::Truth, condition, places)?;
                let result = self.check(then, places)?;
                return self.expect(result, otherwise, places).map(|()| result);
            }
            (op::LOGICAL_AND | op::LOGICAL_OR | op::LOGICAL_NOT, _) => (Type::Truth, Type::Truth),
            (op::ADD | op::SUBSTRACT | op::MULTIPLY | op::DIVIDE | op::NEGATE, _) => {
                (Type::Number, Type::Number)
            }
            (
                op::LESS
                | op::LESS_EQUALS
                | op::GREATER
                | op::GREATER_EQUALS
                | op::EQUALS
                | op::NOT_EQUALS,
                _,
            ) => (Type::Number, Type::Truth),
            (other, _) => {
                return Err((
                    at,
                    format!("the operator `{}` is not supported", other.replace(['_', '@'], "")),
                ));
            }
        };
        call.args.iter_mut().try_for_each(|it| self.expect(operands, it, places)).map(|()| result)
    }
}

fn with_deep_stack(parse: impl FnOnce() -> Result<Checked, Flaw> + Send) -> Result<Checked, Flaw> {
    thread::scope(|scope| {
        let parser = thread::Builder::new().stack_size(PARSER_STACK).spawn_scoped(scope, parse);
        let parser = parser.map_err(|error| (1, format!("the parser cannot start: {error}")))?;
        parser.join().unwrap_or_else(|_| Err((1, "it cannot be parsed".into())))
    })
}

fn position(node: &IdedExpr, places: &SourceInfo) -> usize {
    places.offset_for(node.id).map_or(0, |(start, _)| start as usize) + 1
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, sample::select, test_runner::RngSeed};

    use super::*;

    /// The signal `a` is 2.5, and `b` has no data.
    fn holds(source: &str) -> Option<bool> {
        Rule::parse(source).unwrap().holds(3, |_, signal| (signal == "a").then_some(2.5))
    }

    #[test]
    fn whole_and_decimal_numbers_mix() {
        for source in [
            "mean(a) > 2 && max(a) < 3u && replicas == 3.0",
            "replicas / 2 == 1.5",
            "last(a) * 2 - 0.5 > replicas + 1",
            "min(a) < (replicas > 2 ? 3 : 0.5) // a comment\n && !(-replicas >= 0)",
        ] {
            assert_eq!(holds(source), Some(true), "{source}");
        }
    }

    #[test]
    fn a_missing_signal_matters_only_where_the_answer_rests_on_it() {
        let rules =
            ["max(b) > 1 || max(a) > 1", "max(b) < 1 && max(a) < 1", "max(b) < 1 && max(a) > 1"];
        assert_eq!(rules.map(holds), [Some(true), Some(false), None]);
    }

    #[test]
    fn a_mistake_has_its_position() {
        for (source, expected) in [
            ("mean(a) >", "character 10, mismatched input at the end"),
            ("mean(a) > 1 and max(a) > 1", "character 13, "),
            ("1 < maen(a)", "character 5, `maen` is no function; the nearest is `mean`"),
            ("1 < orders", "character 5, `orders` is neither"),
            ("mean(a-b) > 1", "character 1, `mean` takes the name of one signal"),
            ("mean(a) + 1", "character 9, a comparison such as `> 5` is missing"),
            ("1 < replicas < 5", "character 3, a number is needed"),
            ("mean(a) > '5'", "character 11, only numbers"),
            ("[1].all(x, x > 0)", "only numbers"),
            ("replicas % 2 == 0", "character 10, the operator `%`"),
            ("mean(a) ≥ 1", "character 9, `≥` is not"),
            (&"(".repeat(900), "character"),
            (&format!("{}1>0", "1+".repeat(498)), "more than 32 operators"),
            ("", "character 1, "),
        ] {
            let flaw = Rule::parse(source).unwrap_err();
            assert!(flaw.contains(expected), "{source}: {flaw}");
        }
    }

    #[test]
    fn the_longest_chains_fit_on_the_stack() {
        assert_eq!(holds(&format!("{}1>0", "1+".repeat(31))), Some(true));
        assert_eq!(holds(&format!("{}true", "1<0||".repeat(190))), Some(true));
        assert_eq!(holds(&format!("{}true", "!".repeat(990))), Some(true));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn any_text_is_refused_or_runs(words in vec(select(&[
            "mean(a)", "replicas", "1", "0.5", "1e999", "0x", "(", ")", "<", "==", "&&", "!", "-", "?", ":", ".", "[", "{", "'", "\\", "a",
        ][..]), 0..9)) {
            if let Ok(rule) = Rule::parse(&words.concat()) {
                prop_assert!(rule.holds(1, |_, _| Some(1.0)).is_some());
            }
        }
    }
}
