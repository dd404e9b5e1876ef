//! A certificate authority of a test's own, and a TLS port in front of any plain server.

use std::{net::SocketAddr, sync::Arc};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::{ServerConfig, pki_types::PrivateKeyDer};
use tokio::{
    io::copy_bidirectional,
    net::{TcpListener, TcpStream},
};
use tokio_rustls::TlsAcceptor;

/// The certificate is for `localhost`. All three are in PEM.
pub struct Certificates {
    pub authority: String,
    pub certificate: String,
    pub key: String,
    acceptor: TlsAcceptor,
}

impl Default for Certificates {
    #[expect(deprecated, reason = "ring is the only provider that is built in")]
    fn default() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, "test authority");
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let (params, key) =
            (CertificateParams::new(["localhost".into()]), KeyPair::generate().unwrap());
        let leaf = params.unwrap().signed_by(&key, &issuer).unwrap();
        let secret = PrivateKeyDer::try_from(key.serialize_der()).unwrap();
        let config = ServerConfig::builder().with_no_client_auth();
        let config = config.with_single_cert(vec![leaf.der().clone()], secret).unwrap();
        Self {
            authority: issuer.pem(),
            certificate: leaf.pem(),
            key: key.serialize_pem(),
            acceptor: Arc::new(config).into(),
        }
    }
}

impl Certificates {
    /// Serves `plain` over TLS for the rest of the test, and gives the host and the port.
    pub async fn front(&self, plain: SocketAddr) -> String {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (port, acceptor) = (listener.local_addr().unwrap().port(), self.acceptor.clone());
        tokio::spawn(async move {
            while let Ok((caller, _)) = listener.accept().await {
                let accepted = acceptor.accept(caller);
                tokio::spawn(async move {
                    let mut caller = accepted.await?;
                    copy_bidirectional(&mut caller, &mut TcpStream::connect(plain).await?).await
                });
            }
        });
        format!("localhost:{port}")
    }
}
