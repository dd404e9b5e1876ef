//! Text that must not be shown. It has neither `Debug` nor `Display`.

#[derive(Clone)]
pub(crate) enum Secret {
    Given(String),
}

/// A shorter one would blot out the error's own words and numbers.
const SHORTEST: usize = 4;

impl Secret {
    pub(super) fn redact(&self, text: String) -> String {
        let Self::Given(secret) = self;
        if secret.len() < SHORTEST { text } else { text.replace(secret, "***") }
    }
}
