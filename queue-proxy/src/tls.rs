//! TLS toward callers, with a certificate that follows its files, and toward an app's probe.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, anyhow};
use parking_lot::Mutex;
use rustls::{
    ClientConfig, DigitallySignedStruct, ServerConfig, SignatureScheme, SupportedProtocolVersion,
    client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms, ring},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::{ClientHello, ResolvesServerCert},
    sign::CertifiedKey,
};
use tokio::time::Instant;

/// A handshake reads the files again if they were last read longer ago than this.
const RELOAD_PERIOD: Duration = Duration::from_secs(1);

/// What a server allows.
pub(crate) struct Policy {
    pub(crate) provider: CryptoProvider,
    pub(crate) versions: Vec<&'static SupportedProtocolVersion>,
    /// Offer HTTP/2 first. Otherwise it is chosen only by callers who offer nothing else, since the
    /// app gets each request in the caller's protocol.
    pub(crate) prefers_http2: bool,
}

#[derive(Debug)]
struct Certificate {
    folder: PathBuf,
    latest: Mutex<Loaded>,
}

#[derive(Debug)]
struct Loaded {
    at: Instant,
    key: Arc<CertifiedKey>,
    is_stale: bool,
}

impl Default for Policy {
    fn default() -> Self {
        let versions = rustls::DEFAULT_VERSIONS.to_vec();
        Self { provider: provider(), versions, prefers_http2: false }
    }
}

#[expect(deprecated, reason = "ring has no post-quantum curve, but is small and quick to build")]
fn provider() -> CryptoProvider {
    ring::default_provider()
}

pub(crate) fn has_certificate(folder: &Path) -> bool {
    folder.join("tls.crt").exists() && folder.join("tls.key").exists()
}

/// Serves `tls.crt` and `tls.key` from `folder`.
pub(crate) fn server(folder: &Path, policy: Policy) -> anyhow::Result<Arc<ServerConfig>> {
    let latest = Mutex::new(Loaded { at: Instant::now(), key: load(folder)?, is_stale: false });
    let mut config = ServerConfig::builder_with_provider(policy.provider.into())
        .with_protocol_versions(&policy.versions)
        .context("the TLS versions, cipher suites and curves have nothing in common")?
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(Certificate { folder: folder.to_owned(), latest }));
    config.alpn_protocols = vec![b"http/1.1".into(), b"http/1.0".into()];
    config.alpn_protocols.insert(if policy.prefers_http2 { 0 } else { 2 }, b"h2".into());
    Ok(config.into())
}

fn load(folder: &Path) -> anyhow::Result<Arc<CertifiedKey>> {
    let (chain_file, key_file) = (folder.join("tls.crt"), folder.join("tls.key"));
    let unreadable = |file: &Path, error| anyhow!("cannot read {}: {error}", file.display());
    let chain = CertificateDer::pem_file_iter(&chain_file).and_then(Iterator::collect);
    let chain = chain.map_err(|error| unreadable(&chain_file, error))?;
    let key = PrivateKeyDer::from_pem_file(&key_file).map_err(|e| unreadable(&key_file, e))?;
    let pair = CertifiedKey::from_der(chain, key, &provider());
    Ok(pair.with_context(|| format!("cannot use the key pair in {}", folder.display()))?.into())
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let mut latest = self.latest.lock();
        if latest.at.elapsed() >= RELOAD_PERIOD {
            latest.at = Instant::now();
            match load(&self.folder) {
                Ok(key) => (latest.key, latest.is_stale) = (key, false),
                Err(_) if latest.is_stale => {}
                Err(error) => {
                    tracing::warn!("keeping the previous certificate: {error:#}");
                    latest.is_stale = true;
                }
            }
        }
        Some(latest.key.clone())
    }
}

/// For probes of an app in the same pod. Like the kubelet, it takes any certificate.
pub(crate) fn probe_client() -> anyhow::Result<Arc<ClientConfig>> {
    let provider = provider();
    let verifier = Arc::new(AnyCertificate(provider.signature_verification_algorithms));
    let builder = ClientConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()?;
    Ok(builder.dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth().into())
}

#[derive(Debug)]
struct AnyCertificate(WebPkiSupportedAlgorithms);

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.0)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}
