//! The fixed limits of a hop. `docs/security.md` lists them for users.

use std::time::Duration;

use rustix::process::{Resource, getrlimit};

/// Bytes in a message head. Kerberos tickets and cookie jars reach 64 KiB.
pub(crate) const HEAD_SIZE: usize = 256 << 10;
/// Fields in a message head. hyper's own 100 is too few for replies that set many cookies.
pub(crate) const FIELDS: usize = 1024;
/// Bytes in a request target: the most that `http::Uri` holds.
pub(crate) const TARGET_SIZE: usize = 65_534;
/// Time to send a request head, or to finish a handshake.
pub(crate) const HEAD_TIME: Duration = Duration::from_secs(60);
/// Time that a caller's connection may idle. Load balancers keep theirs for up to ten minutes,
/// and the side that sends requests has to be the one that closes.
pub(crate) const KEEP_ALIVE: Duration = Duration::from_mins(15);

/// Open streams on a caller's HTTP/2 connection.
pub(crate) const STREAMS: u32 = 1000;
/// Unread bytes of an HTTP/2 request. Each queued request may hold this much.
pub(crate) const REQUEST_WINDOW: u32 = 64 << 10;
/// Unread bytes of an HTTP/2 reply.
pub(crate) const REPLY_WINDOW: u32 = 256 << 10;
/// Room for every stream's window: one that nobody reads must not block the others.
pub(crate) const CONNECTION_WINDOW: u32 = STREAMS * REPLY_WINDOW;

/// Bytes of a request body that are kept for a second attempt.
pub(crate) const REPLAY_SIZE: usize = 64 << 10;

/// Callers' connections on one listener. The other file descriptors are left for upstreams.
pub fn connections() -> usize {
    let files = getrlimit(Resource::Nofile).current.and_then(|limit| limit.try_into().ok());
    files.unwrap_or(usize::MAX) / 4 * 3
}
