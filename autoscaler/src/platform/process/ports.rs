//! Free ports for replicas.

use std::{
    collections::BTreeSet,
    io,
    net::{Ipv4Addr, SocketAddr},
    ops::Range,
};

use parking_lot::Mutex;
use tokio::net::TcpSocket;

/// Below the ports that the kernel hands out by itself. One of those could go to some outgoing
/// connection in the time that the app takes to bind it.
const RANGE: Range<u16> = 20_000..32_768;

static CLAIMED: Mutex<BTreeSet<u16>> = Mutex::new(BTreeSet::new());

/// A port that no other replica gets until this is dropped.
pub(super) struct Port {
    number: u16,
    _lock: MachineLock,
}

impl Port {
    pub(super) fn claim() -> io::Result<Self> {
        // A random start keeps a port from coming back soon after its last use.
        let start = rand::random_range(RANGE);
        let mut claimed = CLAIMED.lock();
        for number in (start..RANGE.end).chain(RANGE.start..start).filter(|n| !claimed.contains(n))
        {
            match lock_on_machine(number).and_then(|lock| try_bind(number).map(|()| lock)) {
                Ok(_lock) => {
                    claimed.insert(number);
                    return Ok(Self { number, _lock });
                }
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
                Err(error) => return Err(error),
            }
        }
        Err(io::Error::other(format!("no port from {} to {} is free", RANGE.start, RANGE.end - 1)))
    }

    pub(super) fn address(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.number).into()
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        CLAIMED.lock().remove(&self.number);
    }
}

/// Binds without listening. A child that is being forked holds a copy of the socket for a moment,
/// and a listening copy would make the real bind fail.
fn try_bind(port: u16) -> io::Result<()> {
    let socket = TcpSocket::new_v4()?;
    socket.set_reuseaddr(true)?;
    socket.bind((Ipv4Addr::UNSPECIFIED, port).into())
}

#[cfg(target_os = "linux")]
type MachineLock = std::os::unix::net::UnixDatagram;
#[cfg(not(target_os = "linux"))]
type MachineLock = ();

/// Keeps another Tidegate on this machine off a port that its app has not bound yet.
#[cfg(target_os = "linux")]
fn lock_on_machine(port: u16) -> io::Result<MachineLock> {
    use std::os::{linux::net::SocketAddrExt, unix::net::SocketAddr};

    MachineLock::bind_addr(&SocketAddr::from_abstract_name(format!("tidegate-port-{port}"))?)
}

#[cfg(not(target_os = "linux"))]
fn lock_on_machine(_: u16) -> io::Result<MachineLock> {
    Ok(())
}
