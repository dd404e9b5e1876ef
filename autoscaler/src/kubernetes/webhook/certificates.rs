//! The webhook's self-signed certificates, as its Secret stores them.
//!
//! A new one is published beside the old one well before any autoscaler serves it, so that no API
//! server meets a certificate that it does not trust yet.

use std::{sync::Arc, time::Duration};

use rcgen::{CertificateParams, DnType, ExtendedKeyUsagePurpose, KeyPair, date_time_ymd};
use rustls::{
    ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use serde::{Deserialize, Serialize};

/// How far an API server's clock may be behind.
const SKEW: Duration = Duration::from_hours(1);

/// Oldest first. Times are Unix seconds.
#[derive(Clone, Default, PartialEq, Deserialize, Serialize)]
pub(super) struct Certificates(Vec<Certificate>);

#[derive(Clone, PartialEq, Deserialize, Serialize)]
pub(super) struct Certificate {
    made: u64,
    expires: u64,
    certificate: String,
    key: String,
}

impl Certificates {
    /// The set to store in place of this one, if two thirds of the newest's life are over.
    pub(super) fn renewed(
        &self,
        host: &str,
        now: u64,
        lifetime: Duration,
    ) -> Result<Option<Self>, rcgen::Error> {
        let mut valid: Vec<_> = self.valid(now).cloned().collect();
        if valid.last().is_none_or(|newest| newest.has_lived(2, 3, now)) {
            valid.push(Certificate::new(host, now, lifetime)?);
        }
        Ok((valid != self.0).then_some(Self(valid)))
    }

    /// What the API server should trust.
    pub(super) fn bundle(&self) -> String {
        self.0.iter().map(|it| &*it.certificate).collect()
    }

    /// The one to serve, while the API server is set to trust `published`.
    pub(super) fn choose(&self, published: &str, now: u64) -> Option<&Certificate> {
        let trusted = || self.valid(now).filter(|it| published.contains(&it.certificate));
        let settled = trusted().filter(|it| it.has_lived(1, 6, now)).last();
        settled.or_else(|| trusted().next()).or_else(|| self.valid(now).next())
    }

    fn valid(&self, now: u64) -> impl Iterator<Item = &Certificate> {
        self.0.iter().filter(move |it| now < it.expires)
    }
}

impl Certificate {
    fn new(host: &str, now: u64, lifetime: Duration) -> Result<Self, rcgen::Error> {
        let (key, mut params) = (KeyPair::generate()?, CertificateParams::new([host.to_owned()])?);
        let made = date_time_ymd(1970, 1, 1) + Duration::from_secs(now);
        (params.not_before, params.not_after) = (made - SKEW, made + lifetime);
        params.distinguished_name.push(DnType::CommonName, format!("Tidegate webhook {now}"));
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        let (certificate, key) = (params.self_signed(&key)?.pem(), key.serialize_pem());
        Ok(Self { made: now, expires: now + lifetime.as_secs(), certificate, key })
    }

    fn has_lived(&self, parts: u64, of: u64, now: u64) -> bool {
        now.saturating_sub(self.made) >= self.expires.saturating_sub(self.made) / of * parts
    }

    #[expect(deprecated, reason = "ring is the only provider that is built in")]
    pub(super) fn server(&self) -> anyhow::Result<Arc<ServerConfig>> {
        let chain = vec![CertificateDer::from_pem_slice(self.certificate.as_bytes())?];
        let key = PrivateKeyDer::from_pem_slice(self.key.as_bytes())?;
        Ok(ServerConfig::builder().with_no_client_auth().with_single_cert(chain, key)?.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_served_has_been_trusted_for_a_while_through_many_rotations() {
        let (mut stored, mut bundles, mut served) = (Certificates::default(), vec![], vec![]);
        for now in 0..300 {
            let renewed = stored.renewed("a.example", now, Duration::from_secs(60)).unwrap();
            stored = renewed.unwrap_or(stored);
            bundles.push(stored.bundle());
            let chosen = stored.choose(&stored.bundle(), now).unwrap();
            assert!(bundles[now.saturating_sub(9) as usize].contains(&chosen.certificate), "{now}");
            assert!(stored.0.len() <= 2 && now + 5 < chosen.expires);
            served.push(chosen.made);
        }
        served.dedup();
        assert_eq!(served, [0, 40, 80, 120, 160, 200, 240, 280]);
        assert_eq!(stored.choose(&stored.0[0].certificate, 299).unwrap().made, 240);
        assert!(stored.0[0].server().is_ok());
    }
}
