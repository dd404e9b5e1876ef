//! From a file's bytes to text, and variables in that text.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::{Fault, Variables, fault};

/// Room for about 100,000 services.
const FILE_SIZE: u64 = 32 << 20;

pub(crate) fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    match File::open(path)?.take(FILE_SIZE + 1).read_to_end(&mut bytes)? as u64 > FILE_SIZE {
        true => Err(io::Error::other(format!("the file is larger than {} MiB", FILE_SIZE >> 20))),
        false => Ok(bytes),
    }
}

/// Takes UTF-8 and UTF-16, with or without a mark. Lines come out ending in LF. Bytes of some other
/// code page come out as U+FFFD, which does no harm in a comment and is refused in a value.
pub(crate) fn decode(bytes: &[u8]) -> Result<String, Fault> {
    // YAML starts with an ASCII character, so a zero byte there gives UTF-16 away.
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, _, ..] => (UTF_16BE, 0),
        [_, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let (text, _) = encoding.decode_without_bom_handling(&bytes[mark..]);
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    match text.find(|c: char| c.is_ascii_control() && !matches!(c, '\n' | '\t')) {
        None => Ok(text),
        Some(at) => {
            let line = text[..at].matches('\n').count() + 1;
            fault(line, "expected text in UTF-8 or UTF-16, but found a control character")
        }
    }
}

/// Replaces `${NAME}` and `${NAME:-default}`. `$${` is a literal `${`, and `${PORT}` is left for
/// each replica as `{port}` where `has_port`.
pub(super) fn expand(
    text: &str,
    has_port: bool,
    variables: Variables<'_>,
) -> Result<String, String> {
    let (mut expanded, mut rest) = (String::new(), text);
    while let Some((before, after)) = rest.split_once("${") {
        expanded.push_str(before);
        if before.ends_with('$') {
            expanded.push('{');
            rest = after;
            continue;
        }
        let Some((inside, after)) = after.split_once('}') else {
            return Err("`${` has no closing `}`; write `$${` for the characters themselves".into());
        };
        if inside.contains("${") {
            return Err("one `${...}` cannot be inside another".into());
        }
        let (name, default) = inside.split_once(":-").map_or((inside, None), |(n, d)| (n, Some(d)));
        let value = match name {
            "PORT" if has_port => Some("{port}".to_owned()),
            _ => variables(name).filter(|value| default.is_none() || !value.is_empty()),
        };
        let unset =
            || format!("the environment variable `{name}` is not set; `$${{` is a literal `${{`");
        expanded.push_str(value.as_deref().or(default).ok_or_else(unset)?);
        rest = after;
    }
    Ok(expanded + rest)
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    fn variables(name: &str) -> Option<String> {
        (name == "A").then(|| "${B} x".into())
    }

    #[test]
    fn expands_once_and_names_what_is_missing() {
        let expanded = |text| expand(text, true, &variables);
        assert_eq!(expanded("${A}|${B:-b}|$${A}|${PORT}|$A").unwrap(), "${B} x|b|${A}|{port}|$A");
        assert!(
            expanded("${B}").unwrap_err().starts_with("the environment variable `B` is not set")
        );
        assert!(expanded("${B:-${A}}").unwrap_err().contains("inside another"));
        assert!(expanded("${A").unwrap_err().contains("no closing"));
    }

    #[test]
    fn a_file_that_is_not_text_is_refused_at_its_line() {
        assert_eq!(decode(b"a: 1\nb: \0").unwrap_err().line, 2);
        let parsed = |bytes| crate::config::yaml::parse(&decode(bytes).unwrap());
        assert_eq!(parsed(b"# caf\xe9\na: caf\xe9").unwrap_err().line, 2);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn every_way_of_saving_reads_the_same(text in "[a-z#][ -~é字🌊\n]{0,40}", ending in "\r|\n|\r\n", mark in "\u{feff}?") {
            let saved = mark + &text.replace('\n', &ending);
            let utf16 = |order: fn(u16) -> [u8; 2]| saved.encode_utf16().flat_map(order).collect();
            for bytes in [saved.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
                prop_assert_eq!(&decode(&bytes).unwrap(), &text);
            }
        }

        #[test]
        fn escaped_text_comes_back_as_it_was(text in "([a{}:é-]|\\$\\{|\\$a){0,20}") {
            prop_assert_eq!(expand(&text.replace("${", "$${"), true, &variables), Ok(text));
        }
    }
}
