//! Which servers a TLS client accepts.

use std::{
    io,
    sync::{Arc, LazyLock},
};

use rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, pem::PemObject},
};

/// It follows `SSL_CERT_FILE` and `SSL_CERT_DIR`.
static MACHINE: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    roots.into()
});

/// Trusts the authorities in `pem`, or else the machine's.
#[expect(deprecated, reason = "ring is the only provider that is built in")]
pub fn client(pem: Option<&[u8]>) -> io::Result<ClientConfig> {
    let roots = pem.map_or_else(|| Ok(MACHINE.clone()), authorities)?;
    Ok(ClientConfig::builder().with_root_certificates(roots).with_no_client_auth())
}

fn authorities(pem: &[u8]) -> io::Result<Arc<RootCertStore>> {
    let mut roots = RootCertStore::empty();
    for certificate in
        CertificateDer::pem_slice_iter(pem.strip_prefix(b"\xef\xbb\xbf").unwrap_or(pem))
    {
        roots.add(certificate.map_err(io::Error::other)?).map_err(io::Error::other)?;
    }
    if roots.is_empty() {
        Err(io::Error::other("it has no certificate in PEM"))
    } else {
        Ok(roots.into())
    }
}
