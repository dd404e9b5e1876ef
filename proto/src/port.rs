//! Default ports, and how an address is written.

use std::{
    io,
    net::{Ipv4Addr, SocketAddr, ToSocketAddrs},
};

/// Traffic, on one machine.
pub const TRAFFIC: u16 = 8080;
/// The admin API.
pub const ADMIN: u16 = 9080;

/// A sidecar's traffic.
pub const SIDECAR: u16 = 8012;
/// A sidecar's traffic, when Knative knows that the app speaks h2c.
pub const SIDECAR_H2C: u16 = 8013;
/// A sidecar's drain hook.
pub const SIDECAR_ADMIN: u16 = 8022;
/// A sidecar's load, for the autoscaler.
pub const SIDECAR_STATS: u16 = 9090;
/// A sidecar's Prometheus metrics.
pub const SIDECAR_METRICS: u16 = 9091;

/// Reads `HOST:PORT`. A bare port is on loopback, and `:PORT` is on every IPv4 interface. Of a
/// name's addresses, IPv4 comes first.
pub fn parse_address(text: &str) -> io::Result<SocketAddr> {
    let invalid = |cause| io::Error::new(io::ErrorKind::InvalidInput, cause);
    let (host, port) = text.rsplit_once(':').unwrap_or(("127.0.0.1", text));
    let Ok(port) = port.parse::<u16>() else {
        return Err(invalid("expected an address such as 127.0.0.1:8080".to_owned()));
    };
    match host.trim_matches(['[', ']']) {
        "" => Ok((Ipv4Addr::UNSPECIFIED, port).into()),
        "localhost" => Ok((Ipv4Addr::LOCALHOST, port).into()),
        host => {
            let found = (host, port).to_socket_addrs().into_iter().flatten();
            let address = found.min_by_key(SocketAddr::is_ipv6);
            address.ok_or_else(|| invalid(format!("cannot find the host {host:?}")))
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn reads_the_usual_ways_to_write_an_address() {
        for (text, address) in [
            ("80", "127.0.0.1:80"),
            (":80", "0.0.0.0:80"),
            ("localhost:80", "127.0.0.1:80"),
            ("[::1]:80", "[::1]:80"),
        ] {
            assert_eq!(parse_address(text).unwrap().to_string(), address);
        }
        for text in ["", "127.0.0.1", "127.0.0.1:65536", "http://a/"] {
            assert!(parse_address(text).unwrap_err().to_string().starts_with("expected"), "{text}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn any_address_reads_back(ip: std::net::IpAddr, port: u16) {
            let address = SocketAddr::new(ip, port);
            prop_assert_eq!(parse_address(&address.to_string()).unwrap(), address);
        }
    }
}
