//! TLS settings for both sides, from PEM files.

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use tokio_rustls::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use tokio_rustls::rustls::crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{
    self, ClientConfig, DigitallySignedStruct, RootCertStore, ServerConfig, SignatureScheme,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::config::{AuthClients, ListenerTls, TlsOptions, text_file};

/// TLS towards a server.
pub fn connector(options: &TlsOptions) -> Result<TlsConnector, String> {
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?;
    let builder = if options.insecure {
        let algorithms = builder.crypto_provider().signature_verification_algorithms;
        let verifier = Arc::new(AnyCertificate(algorithms));
        builder
            .dangerous()
            .with_custom_certificate_verifier(verifier)
    } else {
        let roots = options.cacert.as_deref().map_or_else(system_roots, roots);
        builder.with_root_certificates(roots?)
    };
    let config = match (&options.cert, &options.cert_key) {
        (Some(cert), Some(key)) => builder
            .with_client_auth_cert(certificates(cert)?, private_key(key)?)
            .map_err(|error| unusable_pair(cert, key, &error))?,
        _ => builder.with_no_client_auth(),
    };
    Ok(Arc::new(config).into())
}

/// TLS towards clients, if a certificate was given.
pub fn acceptor(options: &ListenerTls) -> Result<Option<TlsAcceptor>, String> {
    let (Some(cert), Some(key)) = (&options.tls_cert_file, &options.tls_key_file) else {
        return Ok(None);
    };
    let verifier = match (options.tls_auth_clients, &options.tls_ca_cert_file) {
        (AuthClients::No, _) => WebPkiClientVerifier::no_client_auth(),
        (_, None) => {
            return Err(
                "give --tls-ca-cert-file to check the certificates of clients, \
                        or --tls-auth-clients no"
                    .into(),
            );
        }
        (demand, Some(path)) => {
            let mut builder =
                WebPkiClientVerifier::builder_with_provider(Arc::new(roots(path)?), provider());
            if demand == AuthClients::Optional {
                builder = builder.allow_unauthenticated();
            }
            builder.build().map_err(|error| in_file(path, error))?
        }
    };
    let config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?
        .with_client_cert_verifier(verifier)
        .with_single_cert(certificates(cert)?, private_key(key)?)
        .map_err(|error| unusable_pair(cert, key, &error))?;
    Ok(Some(Arc::new(config).into()))
}

#[expect(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but is a far smaller build than aws-lc"
)]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(crypto::ring::default_provider())
}

fn read_pem(path: &Path) -> Result<String, String> {
    let cause = "expected PEM text, and this is binary, as DER and PKCS#12 (.pfx) are; \
                 convert it with openssl";
    let text = text_file::pem(path).map_err(|error| in_file(path, error))?;
    text.ok_or_else(|| in_file(path, cause))
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let text = read_pem(path)?;
    match CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(chain) if !chain.is_empty() => Ok(chain),
        _ => Err(in_file(path, "expected certificates in PEM form")),
    }
}

fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>, String> {
    // The parser's own message may quote the key.
    PrivateKeyDer::from_pem_slice(read_pem(path)?.as_bytes())
        .map_err(|_| in_file(path, "expected an unencrypted private key in PEM form"))
}

fn roots(path: &Path) -> Result<RootCertStore, String> {
    let mut store = RootCertStore::empty();
    for authority in certificates(path)? {
        store.add(authority).map_err(|error| in_file(path, error))?;
    }
    Ok(store)
}

fn system_roots() -> Result<RootCertStore, String> {
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if store.is_empty() {
        return Err("this system trusts no certificate authority; name a CA file".into());
    }
    Ok(store)
}

fn in_file(path: &Path, cause: impl Display) -> String {
    format!("{}: {cause}", path.display())
}

fn unusable_pair(cert: &Path, key: &Path, error: &rustls::Error) -> String {
    let (cert, key) = (cert.display(), key.display());
    format!("cannot use certificate {cert} with key {key}: {error}")
}

/// Trusts any certificate, but still has the peer prove that it holds the key.
#[derive(Debug)]
struct AnyCertificate(WebPkiSupportedAlgorithms);

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _certificate: &CertificateDer<'_>,
        _intermediates: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp: &[u8],
        _now: UnixTime,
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
