//! Each service's own port on the activators.

use std::{
    collections::{HashMap, HashSet},
    ops::Range,
};

use xxhash_rust::xxh64::xxh64;

use crate::kubernetes::cache::Key;

/// Below the ports that Linux picks for outgoing connections. `deploy/` opens the same range.
const RANGE: Range<u16> = 10_000..30_000;

#[derive(Default)]
pub(super) struct Ports {
    assigned: HashMap<Key, u16>,
    taken: HashSet<u16>,
    /// The ports that slices have stored, which no guess of ours may displace.
    stored: HashSet<u16>,
}

impl Ports {
    /// Gives `key` the port that its slice has stored, unless another slice has stored it first.
    pub(super) fn restore(&mut self, key: &Key, stored: Option<u16>) {
        let Some(port) = stored.filter(|it| RANGE.contains(it) && !self.stored.contains(it)) else {
            return;
        };
        self.release(key);
        if !self.taken.insert(port) {
            self.assigned.retain(|_, other| *other != port);
        }
        self.stored.insert(port);
        self.assigned.insert(key.clone(), port);
    }

    /// The search starts at the name's hash. So both autoscalers pick alike, and a port that has
    /// just been freed is unlikely to go to another service while stale traffic still comes.
    pub(super) fn assign(&mut self, key: &Key) -> Option<u16> {
        if let Some(port) = self.assigned.get(key) {
            return Some(*port);
        }
        let start = RANGE.start + (xxh64(key.as_bytes(), 0) % RANGE.len() as u64) as u16;
        let port =
            (start..RANGE.end).chain(RANGE.start..start).find(|port| self.taken.insert(*port))?;
        self.assigned.insert(key.clone(), port);
        Some(port)
    }

    pub(super) fn release(&mut self, key: &str) {
        if let Some(port) = self.assigned.remove(key) {
            self.taken.remove(&port);
            self.stored.remove(&port);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stored_port_is_kept_and_no_port_is_shared() {
        let (mut ports, [a, b, c]) = (Ports::default(), ["n/a", "n/b", "n/c"].map(Key::from));
        let guessed = ports.assign(&a).unwrap();
        ports.restore(&b, Some(guessed));
        ports.restore(&c, Some(guessed));
        assert_eq!(ports.assign(&b), Some(guessed));
        let keys =
            [a, b, c].into_iter().chain((3..1000).map(|number| format!("n/{number}").into()));
        assert_eq!(keys.filter_map(|key| ports.assign(&key)).collect::<HashSet<_>>().len(), 1000);
    }
}
