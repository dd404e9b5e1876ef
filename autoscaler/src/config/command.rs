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
    let words = shlex::split(line).ok_or("the command has an unclosed quote")?;
    let is_operator = |word: &&str| {
        matches!(*word, "&&" | "||" | "|" | "&" | ";" | "<" | ">" | ">>" | "2>" | "2>&1")
            && words.iter().any(|parsed| parsed == word)
    };
    if let Some(operator) = line.split_whitespace().find(is_operator) {
        return Err(format!("`{operator}` needs a shell; write the command as [sh, -c, \"...\"]"));
    }
    Ok(words.iter().map(|word| mark_port(word)).collect())
}

/// Turns `$PORT` into `{port}`, and leaves `$PORTAL` alone.
fn mark_port(word: &str) -> String {
    let mut parts = word.split("$PORT");
    let first = parts.next().unwrap_or_default().to_owned();
    parts.fold(first, |marked, after| {
        let is_longer = after.starts_with(|c: char| c.is_alphanumeric() || c == '_');
        marked + if is_longer { "$PORT" } else { "{port}" } + after
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_splits_as_in_a_shell_but_is_not_run_by_one() {
        let words = split("app -b :$PORT '$PORTAL && x' '|'").unwrap();
        assert_eq!(words, ["app", "-b", ":{port}", "$PORTAL && x", "|"]);
        assert!(split("cd x && app").unwrap_err().starts_with("`&&` needs a shell"));
        assert!(split("app 'x").unwrap_err().contains("unclosed quote"));
    }
}
