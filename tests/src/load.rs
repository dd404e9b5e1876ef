//! Closed-loop clients that expect every request to succeed.

use std::{
    net::SocketAddr,
    ops::RangeInclusive,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use parking_lot::Mutex;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tokio::{task::JoinSet, time::Instant};

use crate::{Peer, until};

static NEXT_ID: AtomicUsize = AtomicUsize::new(0);

pub struct Load {
    clients: JoinSet<()>,
    stop: Arc<AtomicBool>,
    /// How long each answer took.
    answered: Arc<Mutex<Vec<Duration>>>,
}

/// A POST, which is never sent twice, with an id of its own.
pub fn post(query: &str) -> String {
    let id = NEXT_ID.fetch_add(1, SeqCst);
    format!("POST /?id=p{id}&{query} HTTP/1.1\r\nHost: test\r\nContent-Length: 4\r\n\r\nbody")
}

impl Load {
    /// Each request works for up to `most_ms`, and one in twenty comes on a new connection.
    pub fn start(address: SocketAddr, clients: u64, most_ms: u64) -> Self {
        Self::working(address, clients, 0..=most_ms)
    }

    pub fn working(address: SocketAddr, clients: u64, ms: RangeInclusive<u64>) -> Self {
        let (stop, answered) = (Arc::<AtomicBool>::default(), Arc::<Mutex<Vec<_>>>::default());
        let client = |seed| {
            let (stop, answered, ms) = (stop.clone(), answered.clone(), ms.clone());
            async move {
                let (mut random, mut peer) =
                    (StdRng::seed_from_u64(seed), Peer::connect(address).await);
                while !stop.load(SeqCst) {
                    let sent = Instant::now();
                    peer.send(post(&format!("ms={}", random.random_range(ms.clone()))))
                        .await
                        .unwrap();
                    let reply = peer.reply().await.unwrap();
                    assert_eq!(reply.outcome(), (200, ""), "{}", reply.text());
                    answered.lock().push(sent.elapsed());
                    if random.random_ratio(1, 20) || reply.field("connection") == Some("close") {
                        peer = Peer::connect(address).await;
                    }
                }
            }
        };
        Self { clients: (0..clients).map(client).collect(), stop, answered }
    }

    /// Waits for `count` more answers.
    pub async fn advance(&mut self, count: usize) {
        let goal = self.answered.lock().len() + count;
        until("the load has advanced", async || {
            self.clients.try_join_next().transpose().unwrap();
            self.answered.lock().len() >= goal
        })
        .await;
    }

    /// The 99th percentile of the latest `count` answers.
    pub fn p99(&self, count: usize) -> Duration {
        let mut latest: Vec<_> = self.answered.lock().iter().rev().take(count).copied().collect();
        latest.sort();
        latest[latest.len() * 99 / 100]
    }

    pub fn answered(&self) -> usize {
        self.answered.lock().len()
    }

    /// Returns the number of requests.
    pub async fn finish(self) -> usize {
        self.stop.store(true, SeqCst);
        self.clients.join_all().await;
        self.answered.lock().len()
    }
}
