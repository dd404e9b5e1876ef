//! What a replica runs.

use std::{env, ffi::OsString, path::PathBuf};

/// Everything whose change makes a new version of a service.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Program {
    /// `{port}` stands for the replica's port, here and in the values of `env`.
    pub(crate) command: Vec<String>,
    pub(crate) env: Vec<(String, String)>,
    pub(crate) folder: PathBuf,
    pub(crate) readiness_path: Option<String>,
    /// It gets no port and no sidecar.
    pub(crate) is_worker: bool,
}

impl Program {
    /// The file to execute, looked up as a shell in `folder` would.
    pub(crate) fn locate(&self) -> Result<PathBuf, String> {
        let name = self.command.first().ok_or("the command is empty")?;
        let own_path = self.env.iter().find(|(name, _)| name == "PATH");
        let path = own_path.map(|(_, path)| OsString::from(path)).or_else(|| env::var_os("PATH"));
        let folder = std::path::absolute(&self.folder).map_err(|error| error.to_string())?;
        which::which_in(name, path, &folder).map_err(|_| {
            if folder.join(name).is_file() && name.contains('/') {
                format!("the command `{name}` is not executable")
            } else if folder.join(name).is_file() {
                format!("the command `{name}` is not on PATH; write `./{name}` for the file here")
            } else if name.contains('\u{a0}') {
                format!("cannot find the command `{name}`, which has a non-breaking space")
            } else if name.contains('=') {
                format!("cannot find the command `{name}`; variables belong under `env`")
            } else if name.contains(' ') {
                format!("cannot find the command `{name}`; give each argument by itself")
            } else {
                format!("cannot find the command `{name}`")
            }
        })
    }
}

/// Splits a command that is written as one line. No shell runs it, so shell syntax is refused
/// rather than passed on as arguments.
pub(super) fn split(line: &str) -> Result<Vec<String>, String> {
    let (mut protected, mut characters, mut closer) = (String::new(), line.chars(), None);
    while let Some(character) = characters.next() {
        match (closer, character) {
            (None | Some('"'), '\\') => {
                protected.push(character);
                protected.extend(characters.next());
                continue;
            }
            (None, '"' | '\'') => closer = Some(character),
            (None, '{') if protected.ends_with('$') => closer = Some('}'),
            (None, ';' | '&' | '|' | '<' | '>' | '`' | '(') => {
                let advice = "quote it, or write the command as [sh, -c, \"...\"]";
                return Err(format!("`{character}` needs a shell; {advice}"));
            }
            (Some(awaited), _) if awaited == character => closer = None,
            // A variable's default stays in one piece.
            (Some('}'), _) => protected.push('\\'),
            _ => {}
        }
        protected.push(character);
    }
    shlex::split(&protected).ok_or_else(|| "the command has an unclosed quote".into())
}

/// Turns `$PORT` and `${PORT}` in an argument into `{port}`. One with spaces is likely a script,
/// which has the variable anyway and may mean something else by it.
pub(super) fn mark_port(word: String) -> String {
    if word.contains(char::is_whitespace) {
        return word;
    }
    let word = word.replace("${PORT}", "{port}");
    let mut parts = word.split("$PORT");
    let first = parts.next().unwrap_or_default().to_owned();
    parts.fold(first, |marked, after| {
        let is_longer = after.starts_with(|c: char| c.is_alphanumeric() || c == '_');
        marked + if is_longer { "$PORT" } else { "{port}" } + after
    })
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn a_line_splits_as_in_a_shell_but_is_not_run_by_one() {
        let words = split(r#"app 'a && b' "|" \; ${X:-a 'b}"#).unwrap();
        assert_eq!(words, ["app", "a && b", "|", ";", "${X:-a 'b}"]);
        for line in ["cd x && app", "app; app", "app >log", "app $(date)"] {
            assert!(split(line).unwrap_err().contains("needs a shell"), "{line}");
        }
        assert!(split("app 'x").unwrap_err().contains("unclosed quote"));
    }

    #[test]
    fn the_port_variable_works_in_an_argument_and_is_left_to_a_script() {
        let marked = [":$PORT", "${PORT}", "$PORTAL", "echo $PORT"].map(|it| mark_port(it.into()));
        assert_eq!(marked, [":{port}", "{port}", "$PORTAL", "echo $PORT"]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn quoted_words_come_back_as_they_were(
            words in prop::collection::vec("[ -~é]{0,8}", 0..5),
        ) {
            let line = shlex::try_join(words.iter().map(String::as_str)).unwrap();
            prop_assert_eq!(split(&line), Ok(words));
        }
    }
}
