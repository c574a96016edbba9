//! Implements libpq's `sslmode` with rustls.

use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};

use crate::error::{Error, Result};

#[derive(Debug)]
struct Verifier {
    /// None when the mode asks for encryption only.
    chain: Option<Arc<WebPkiServerVerifier>>,
    roots: Vec<CertificateDer<'static>>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

fn unusable(what: &str, cause: impl std::fmt::Display) -> Error {
    Error::usage(format!("cannot use {what} for TLS: {cause}"))
        .hint("sslrootcert, sslcert and sslkey name files in PEM format.")
}

fn certificates(path: &str) -> Result<Vec<CertificateDer<'static>>> {
    CertificateDer::pem_file_iter(path).and_then(Iterator::collect).map_err(|cause| unusable(path, cause))
}

fn root_certificates(path: Option<&str>) -> Result<Vec<CertificateDer<'static>>> {
    match path {
        None | Some("system") => Ok(rustls_native_certs::load_native_certs().certs),
        Some(path) => certificates(path),
    }
}

/// `identity` is the files of a client certificate and its key.
pub fn client_config(mode: &str, root: Option<&str>, identity: Option<(String, String)>) -> Result<ClientConfig> {
    #[allow(
        deprecated,
        reason = "its successor takes minutes to compile; all that ring lacks is post-quantum key exchange"
    )]
    let provider = Arc::new(crypto::ring::default_provider());
    let verifies = mode.starts_with("verify") || (mode == "require" && root.is_some());
    let user_root = std::env::home_dir().map(|home| home.join(".postgresql/root.crt")).filter(|path| path.exists());
    let roots = if verifies {
        root_certificates(root.or(user_root.as_ref().and_then(|path| path.to_str())))?
    } else {
        Vec::new()
    };
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(roots.iter().cloned());
    let chain = if verifies {
        let builder = WebPkiServerVerifier::builder_with_provider(Arc::new(store), Arc::clone(&provider));
        Some(builder.build().map_err(|cause| unusable("the root certificates", cause))?)
    } else {
        None
    };
    let uses_public_roots = root == Some("system") || (root.is_none() && user_root.is_none());
    let verifier = Verifier {
        chain,
        roots,
        // Anybody can get a certificate from a public authority, so with those the name always counts.
        checks_name: mode == "verify-full" || uses_public_roots,
        algorithms: provider.signature_verification_algorithms,
    };
    let builder = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(|cause| unusable("this build", cause))?;
    let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
    let config = match identity {
        None => builder.with_no_client_auth(),
        Some((certificate, key)) => {
            let secret = PrivateKeyDer::from_pem_file(&key).map_err(|cause| unusable(&key, cause))?;
            builder
                .with_client_auth_cert(certificates(&certificate)?, secret)
                .map_err(|cause| unusable(&certificate, cause))?
        }
    };
    Ok(config)
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let Some(chain) = &self.chain else { return Ok(ServerCertVerified::assertion()) };
        // The usual set-up is a self-signed certificate that is itself named as the root. webpki sees no chain in that.
        let outcome = if self.roots.iter().any(|root| root == certificate) {
            rustls::client::verify_server_name(&ParsedCertificate::try_from(certificate)?, name)
        } else {
            chain.verify_server_cert(certificate, intermediates, name, ocsp, now).map(drop)
        };
        match outcome {
            Err(rustls::Error::InvalidCertificate(
                CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. },
            )) if !self.checks_name => {}
            outcome => outcome?,
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, certificate, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, certificate, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
