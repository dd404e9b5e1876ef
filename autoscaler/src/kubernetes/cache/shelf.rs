//! Summaries of one kind of object, filed under the service that each bears on.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::Key;

pub(crate) struct Shelf<T> {
    /// By key, and then by the object's own namespace and name.
    groups: HashMap<Key, BTreeMap<String, T>>,
    keys: HashMap<String, Key>,
    pub(super) is_filled: bool,
}

impl<T> Default for Shelf<T> {
    fn default() -> Self {
        Self { groups: HashMap::new(), keys: HashMap::new(), is_filled: false }
    }
}

impl<T: PartialEq> Shelf<T> {
    pub(crate) fn get(&self, key: &str) -> impl Iterator<Item = &T> + use<'_, T> {
        self.groups.get(key).into_iter().flat_map(BTreeMap::values)
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = &Key> {
        self.groups.keys()
    }

    /// Files or removes one object, and returns the keys whose groups have changed.
    pub(super) fn put(&mut self, id: String, entry: Option<(Key, T)>) -> Vec<Key> {
        let old = self.keys.remove(&id).and_then(|key| {
            let group = self.groups.get_mut(&key)?;
            let summary = group.remove(&id)?;
            if group.is_empty() {
                self.groups.remove(&key);
            }
            Some((key, summary))
        });
        let keys = old.iter().chain(&entry).map(|(key, _)| key.clone());
        let changed = if old == entry { Vec::new() } else { keys.collect() };
        if let Some((key, summary)) = entry {
            self.keys.insert(id.clone(), key.clone());
            self.groups.entry(key).or_default().insert(id, summary);
        }
        changed
    }

    pub(super) fn replace(&mut self, listed: Vec<(String, Option<(Key, T)>)>) -> Vec<Key> {
        self.is_filled = true;
        let kept: HashSet<_> = listed.iter().map(|(id, _)| id).collect();
        let gone: Vec<_> = self.keys.keys().filter(|id| !kept.contains(id)).cloned().collect();
        let entries = gone.into_iter().map(|id| (id, None)).chain(listed);
        entries.flat_map(|(id, entry)| self.put(id, entry)).collect()
    }
}
