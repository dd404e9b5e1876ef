//! Closed-loop clients that expect every request to succeed.

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
};

use rand::{RngExt, SeedableRng, rngs::StdRng};
use tidegate_tests::{Peer, until};
use tokio::task::JoinSet;

static NEXT_ID: AtomicUsize = AtomicUsize::new(0);

pub(crate) struct Load {
    clients: JoinSet<()>,
    stop: Arc<AtomicBool>,
    answered: Arc<AtomicUsize>,
}

/// A POST, which is never sent twice, with an id of its own.
pub(crate) fn post(query: &str) -> String {
    let id = NEXT_ID.fetch_add(1, SeqCst);
    format!("POST /?id=p{id}&{query} HTTP/1.1\r\nHost: test\r\nContent-Length: 4\r\n\r\nbody")
}

impl Load {
    /// Each request works for up to `most_ms`, and one in twenty comes on a new connection.
    pub(crate) fn start(address: SocketAddr, clients: u64, most_ms: u64) -> Self {
        let (stop, answered) = (Arc::<AtomicBool>::default(), Arc::<AtomicUsize>::default());
        let client = |seed| {
            let (stop, answered) = (stop.clone(), answered.clone());
            async move {
                let (mut random, mut peer) =
                    (StdRng::seed_from_u64(seed), Peer::connect(address).await);
                while !stop.load(SeqCst) {
                    peer.send(post(&format!("ms={}", random.random_range(0..=most_ms))))
                        .await
                        .unwrap();
                    let reply = peer.reply().await.unwrap();
                    assert_eq!(reply.outcome(), (200, ""), "{}", reply.text());
                    answered.fetch_add(1, SeqCst);
                    if random.random_ratio(1, 20) {
                        peer = Peer::connect(address).await;
                    }
                }
            }
        };
        Self { clients: (0..clients).map(client).collect(), stop, answered }
    }

    /// Waits for `count` more answers.
    pub(crate) async fn advance(&mut self, count: usize) {
        let goal = self.answered.load(SeqCst) + count;
        until("the load has advanced", async || {
            self.clients.try_join_next().transpose().unwrap();
            self.answered.load(SeqCst) >= goal
        })
        .await;
    }

    /// Returns the number of requests.
    pub(crate) async fn finish(self) -> usize {
        self.stop.store(true, SeqCst);
        self.clients.join_all().await;
        self.answered.load(SeqCst)
    }
}
