//! Text that must not be shown. It has neither `Debug` nor `Display`.

use std::path::PathBuf;

use anyhow::{Context, anyhow};
use percent_encoding::percent_decode_str;
use reqwest::Url;

use crate::config;

/// A shorter one would blot out an error's own words and numbers.
const SHORTEST: usize = 4;

#[derive(Clone)]
pub(crate) enum Secret {
    Given(String),
    /// It is read at each use, so that it can be replaced.
    File(PathBuf),
}

impl Secret {
    pub(crate) fn reveal(&self) -> anyhow::Result<String> {
        match self {
            Self::Given(text) => Ok(text.clone()),
            Self::File(path) => {
                let bytes = config::read(path)
                    .with_context(|| format!("cannot read {}", path.display()))?;
                let text = config::decode(&bytes)
                    .map_err(|_| anyhow!("{} is not text", path.display()))?;
                Ok(text.trim().to_owned())
            }
        }
    }

    /// The other side may quote it, or only the password in it.
    pub(super) fn redact(&self, text: String) -> String {
        let secret = self.reveal().unwrap_or_default();
        let in_url = Url::parse(&secret).ok().and_then(|url| url.password().map(str::to_owned));
        let decoded =
            in_url.as_ref().map(|it| percent_decode_str(it).decode_utf8_lossy().into_owned());
        let is_key = |name: &str| {
            ["password", "key", "token", "sig", "secret", "code"]
                .iter()
                .any(|it| name.to_lowercase().ends_with(it))
        };
        let pairs = secret.split([';', '&', '?', ' ']).filter_map(|part| part.split_once('='));
        let in_pairs =
            pairs.filter(|(name, _)| is_key(name)).map(|(_, value)| value.trim_matches('\''));
        let after_scheme = secret.split_once(' ').map(|(_, credentials)| credentials);
        let parts = [Some(&*secret), in_url.as_deref(), decoded.as_deref(), after_scheme]
            .into_iter()
            .flatten()
            .chain(in_pairs);
        parts.filter(|part| part.len() >= SHORTEST).fold(text, |text, part| {
            let quoted = format!("{part:?}");
            text.replace(part, "***").replace(&quoted[1..quoted.len() - 1], "***")
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_whole_and_the_password_in_it_are_blotted_out() {
        for secret in [
            "hunter@2",
            "Bearer hunter@2",
            "redis://u:hunter%402@host/0",
            "host=db password='hunter@2' user=app",
            "Endpoint=sb://a/;SharedAccessKeyName=n;SharedAccessKey=hunter@2",
            "https://host/depth?api_key=hunter@2&queue=a",
        ] {
            let text =
                Secret::Given(secret.into()).redact(format!("{secret} and hunter@2 at host"));
            assert_eq!(text, "*** and *** at host");
        }
    }

    #[test]
    fn so_is_a_secret_in_quoted_text() {
        let secret = r#"pass"word\"#;
        let text =
            Secret::Given(secret.into()).redact(format!("got {:?}", format!("bad {secret}")));
        assert_eq!(text, r#"got "bad ***""#);
    }
}
