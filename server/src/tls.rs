//! Certificates, for serving and for reaching other nodes.

use std::path::Path;
use std::sync::Arc;

use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::pki_types::pem::{self, PemObject};
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ClientConfig, RootCertStore, ServerConfig};

use crate::Error;

/// A certificate and its private key.
#[derive(Clone, Debug)]
pub struct Tls(pub(crate) Arc<ServerConfig>);

fn unusable(file: &Path, cause: impl std::fmt::Display) -> Error {
    Error::Tls(format!("{}: {cause}", file.display()))
}

/// The other provider adds post-quantum key exchange, and a large C library to every build.
#[allow(deprecated)]
fn provider() -> Arc<CryptoProvider> {
    tokio_rustls::rustls::crypto::ring::default_provider().into()
}

fn read_certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>, Error> {
    let all: Vec<_> = CertificateDer::pem_file_iter(file)
        .and_then(Iterator::collect)
        .map_err(|cause| unusable(file, cause))?;
    match all.is_empty() {
        true => Err(unusable(file, "it has no certificate in PEM")),
        false => Ok(all),
    }
}

impl Tls {
    /// Reads a chain of certificates, the server's own first, and a private key.
    ///
    /// # Errors
    ///
    /// [`Error::Tls`] if a file cannot be read or is not PEM, or if the two do not match.
    pub fn from_pem_files(certificates: &Path, key: &Path) -> Result<Self, Error> {
        let chain = read_certificates(certificates)?;
        // The parser's message can quote a line of the file.
        let private = PrivateKeyDer::from_pem_file(key).map_err(|cause| match cause {
            pem::Error::Io(cause) => unusable(key, cause),
            _ => unusable(key, "it has no unencrypted private key in PEM"),
        })?;
        let config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(|cause| Error::Tls(cause.to_string()))?
            .with_no_client_auth()
            .with_single_cert(chain, private)
            .map_err(|cause| unusable(key, cause))?;
        Ok(Self(Arc::new(config)))
    }
}

/// A client that trusts only the certificates in the file `authorities`.
pub fn trusting(authorities: &Path) -> Result<ClientConfig, Error> {
    let mut roots = RootCertStore::empty();
    for certificate in read_certificates(authorities)? {
        roots
            .add(certificate)
            .map_err(|cause| unusable(authorities, cause))?;
    }
    Ok(ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(|cause| Error::Tls(cause.to_string()))?
        .with_root_certificates(roots)
        .with_no_client_auth())
}
