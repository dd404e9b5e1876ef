//! One split of the file.

use std::{collections::BTreeMap, sync::Arc};

use http::{
    HeaderMap,
    header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING, UPGRADE},
};
use tidegate_forward::trust;
use tidegate_policy::{
    nearest,
    split::{TOTAL, Tuning, apportion},
};
use tidegate_proto::link::{Backend, Outside, ServiceName, backend::Target};

use super::{
    Fault, Spec, fault,
    keys::{self, not_among},
    reader::Reader,
    yaml::{Entry, Node, Value},
};
use crate::token::Token;

const KEYS: &[&str] =
    &["hosts", "backends", "adaptive", "settings", "callback-token", "callback-token-file"];
const BACKEND_KEYS: &[&str] = &["name", "weight", "service", "url", "headers", "ca-file"];
const MOST_BACKENDS: usize = 100;
const MOST_WEIGHT: u32 = 1_000_000;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct SplitSpec {
    pub(crate) hosts: Vec<String>,
    /// At their resting points.
    pub(crate) backends: Vec<Backend>,
    pub(crate) tuning: Tuning,
    pub(crate) callback_token: Option<Token>,
}

type Services = BTreeMap<Arc<str>, Spec>;

impl Reader<'_> {
    pub(super) fn split(
        &self,
        split: &Entry,
        services: &Services,
        warnings: &mut Vec<String>,
    ) -> Result<SplitSpec, Fault> {
        keys::check_name(split)?;
        let (name, entries) = (&split.key, split.node.entries(&format!("`{}`", split.key))?);
        if services.contains_key(&**name) {
            return fault(split.line, format!("`{name}` is the name of a service too"));
        }
        let (mut hosts, mut listed, mut tuning) = (Vec::new(), &[][..], Tuning::default());
        for entry in entries {
            match &*entry.key {
                "hosts" => hosts = self.hosts(entry)?,
                "backends" if matches!(entry.node.value, Value::List(_)) => {
                    listed = entry.node.items();
                }
                "backends" => return fault(entry.line, "expected a list for `backends`"),
                "adaptive" => tuning.adaptive = self.flag(entry)?,
                "settings" => self.tune(entry, &mut tuning)?,
                "callback-token" | "callback-token-file" => {}
                key if Tuning::names().any(|it| it == key) => {
                    return fault(
                        entry.line,
                        format!("`{key}` belongs under the split's `settings`"),
                    );
                }
                _ => return not_among(entry, KEYS),
            }
        }
        let callback_token = self.token(entries, "callback-token")?;
        if let Err(error) = tuning.check(callback_token.is_some()) {
            return fault(split.line, format!("in `{name}`, {error}"));
        }
        if !(2..=MOST_BACKENDS).contains(&listed.len()) {
            return fault(
                split.line,
                format!("`{name}` needs from 2 to {MOST_BACKENDS} `backends`"),
            );
        }

        let (mut backends, mut stated) = (Vec::<Backend>::new(), Vec::new());
        for node in listed {
            let (backend, weight) = self.backend(node, services)?;
            if backends.iter().any(|other| other.name == backend.name) {
                let text =
                    format!("two backends are called `{}`; give each a `name`", backend.name);
                return fault(node.line, text);
            }
            backends.push(backend);
            stated.push(weight);
        }
        let mut weights =
            fill_in(&stated).or_else(|cause| fault(split.line, format!("in `{name}`, {cause}")))?;
        if tuning.adaptive && weights.iter().sum::<u32>() != TOTAL {
            weights = apportion(TOTAL, &weights);
            let place = self.place(split.line);
            warnings.push(format!("{place}: in `{name}`, the weights are scaled to {weights:?}, which add up to {TOTAL}"));
        }
        backends.iter_mut().zip(weights).for_each(|(backend, weight)| backend.weight = weight);
        Ok(SplitSpec { hosts, backends, tuning, callback_token })
    }

    fn tune(&self, parent: &Entry, tuning: &mut Tuning) -> Result<(), Fault> {
        parent.node.entries("`settings`")?.iter().try_for_each(|entry| {
            let set = tuning.set(&entry.key, &self.value(entry)?);
            set.or_else(|error| fault(entry.line, error.to_string()))
        })
    }

    /// Also gives its weight, if it states one.
    fn backend(&self, node: &Node, services: &Services) -> Result<(Backend, Option<u32>), Fault> {
        let entries = node.entries("a backend")?;
        if let Some(stray) = entries.iter().find(|it| !BACKEND_KEYS.contains(&&*it.key)) {
            return not_among(stray, BACKEND_KEYS);
        }
        let find = |key: &str| entries.iter().find(|entry| *entry.key == *key);
        let (usual_name, target) = match (find("service"), find("url")) {
            (Some(_), None) if let Some(extra) = find("headers").or(find("ca-file")) => {
                return fault(
                    extra.line,
                    format!("`{}` is only for a backend with a `url`", extra.key),
                );
            }
            (Some(entry), None) => {
                let name = self.service_name(entry, services)?;
                (name.clone(), Target::Service(ServiceName::local(name)))
            }
            (None, Some(entry)) => {
                let outside = self.outside(entry, find("headers"), find("ca-file"))?;
                let authority = outside.url.split('/').nth(2).unwrap_or_default();
                (authority.to_owned(), Target::Outside(outside))
            }
            _ => return fault(node.line, "a backend needs either `service` or `url`"),
        };
        let name = find("name").map_or(Ok(usual_name), |entry| self.value(entry))?;
        if name.is_empty()
            || name.len() > 260
            || name.contains(|c: char| c.is_control() || c == '=')
        {
            return fault(node.line, format!("a backend cannot be called {name:?}"));
        }
        let weight = find("weight").map(|entry| self.weight(entry)).transpose()?;
        Ok((Backend { name, target: Some(target), ..Backend::default() }, weight))
    }

    fn weight(&self, entry: &Entry) -> Result<u32, Fault> {
        let text = self.value(entry)?;
        match text.trim().trim_end_matches('%').parse() {
            Ok(weight @ 0..=MOST_WEIGHT) => Ok(weight),
            _ => fault(
                entry.line,
                format!(
                    "`weight` is {text:?}, but expected a whole number from 0 to {MOST_WEIGHT}"
                ),
            ),
        }
    }

    fn service_name(&self, entry: &Entry, services: &Services) -> Result<String, Fault> {
        let name = self.value(entry)?;
        match services.get(&*name) {
            Some(spec) if spec.settings.is_worker => {
                fault(entry.line, format!("`{name}` is a worker, which takes no requests"))
            }
            Some(_) => Ok(name),
            None => {
                let nearest = nearest(&name, services.keys().map(|it| &**it));
                let advice =
                    nearest.map(|it| format!("; the nearest is `{it}`")).unwrap_or_default();
                fault(entry.line, format!("there is no service `{}`{advice}", name.escape_debug()))
            }
        }
    }

    fn outside(
        &self,
        url: &Entry,
        headers: Option<&Entry>,
        ca_file: Option<&Entry>,
    ) -> Result<Outside, Fault> {
        let mut outside = Outside { url: self.value(url)?.trim().into(), ..Outside::default() };
        if let Err(error) = tidegate_forward::Outside::new(&outside.url, HeaderMap::new(), None) {
            return fault(url.line, format!("in `url`, {error}"));
        }
        if let Some(entry) = headers {
            for (name, value) in self.headers(entry)? {
                if [CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING, UPGRADE].contains(&name) {
                    return fault(entry.line, format!("the header `{name}` cannot be set"));
                }
                outside.headers.insert(name.to_string(), value);
            }
        }
        if let Some(entry) = ca_file {
            outside.authorities = self.contents(entry)?.into_bytes();
            if let Err(error) = trust::client(Some(&outside.authorities)) {
                return fault(entry.line, format!("`ca-file` cannot be used: {error}"));
            }
        }
        Ok(outside)
    }
}

/// The backends without a weight share what the others leave of 100.
fn fill_in(stated: &[Option<u32>]) -> Result<Vec<u32>, &'static str> {
    let taken: u32 = stated.iter().flatten().sum();
    let claims: Vec<u32> = stated.iter().map(|weight| weight.is_none().into()).collect();
    match (claims.contains(&1), taken) {
        (true, TOTAL..) => Err("the weights leave nothing of 100 for the backends without one"),
        (false, 0) => Err("every weight is 0"),
        _ => {
            let shares = apportion(TOTAL.saturating_sub(taken), &claims);
            Ok(stated.iter().zip(shares).map(|(weight, share)| weight.unwrap_or(share)).collect())
        }
    }
}
