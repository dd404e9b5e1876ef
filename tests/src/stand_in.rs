//! A server whose every reply a test decides, from a state that the test can change.

use std::{net::SocketAddr, sync::Arc};

use parking_lot::{Mutex, MutexGuard};

use crate::{Message, Peer, serve};

#[derive(Clone)]
pub struct StandIn<State> {
    pub address: SocketAddr,
    state: Arc<Mutex<State>>,
}

/// A reply as it goes on the wire. Each of `fields` is a whole line.
pub fn reply(status: u16, fields: &[&str], body: impl ToString) -> Option<String> {
    let (fields, body) =
        (fields.iter().flat_map(|it| [it, "\r\n"]).collect::<String>(), body.to_string());
    Some(format!("HTTP/1.1 {status} X\r\n{fields}Content-Length: {}\r\n\r\n{body}", body.len()))
}

impl<State: Send + 'static> StandIn<State> {
    /// Where `answer` gives `None` the server hangs, and where it gives no text it hangs up.
    pub async fn start(state: State, answer: fn(&mut State, &Message) -> Option<String>) -> Self {
        let state = Arc::new(Mutex::new(state));
        let shared = state.clone();
        let script = move |mut peer: Peer| {
            let state = shared.clone();
            async move {
                while !peer.is_closed().await {
                    let request = peer.request().await?;
                    let reply = answer(&mut state.lock(), &request);
                    match reply {
                        Some(reply) if reply.is_empty() => break,
                        Some(reply) => peer.send(reply).await?,
                        None => {}
                    }
                }
                Ok(())
            }
        };
        Self { address: serve(script).await, state }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }
}
