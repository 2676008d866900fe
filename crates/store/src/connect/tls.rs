//! TLS settings for rustls, from the options that Ruby's clients take.

use std::sync::Arc;

use posse_config::Tls;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use rustls::{ClientConfig, crypto, version};
use rustls_native_certs::{load_certs_from_paths, load_native_certs};

use super::certificate::{Objection, Verifier};

/// The cryptography of every TLS connection.
#[allow(deprecated, reason = "it lacks post-quantum key exchange, but builds with nothing more than a C compiler")]
pub fn provider() -> Arc<crypto::CryptoProvider> {
    Arc::new(crypto::ring::default_provider())
}

pub(super) fn client_config(tls: &Tls, objection: &Objection) -> Result<ClientConfig, String> {
    let provider = provider();
    let verifier = Verifier {
        authorities: (tls.verify_mode != Some(0)).then(|| authorities(tls)).transpose()?,
        checks_name: tls.verify_hostname != Some(false),
        algorithms: provider.signature_verification_algorithms,
        objection: objection.clone(),
    };
    let versions = if tls.min_version.as_deref() == Some("TLS1_3") { &[&version::TLS13] } else { rustls::ALL_VERSIONS };
    let builder = ClientConfig::builder_with_provider(provider).with_protocol_versions(versions);
    let builder = builder.map_err(|error| error.to_string())?.dangerous();
    let builder = builder.with_custom_certificate_verifier(Arc::new(verifier));
    match (&tls.cert, &tls.key) {
        (None, None) => Ok(builder.with_no_client_auth()),
        (Some(cert), Some(key)) => {
            let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&cert.read()?).collect();
            let chain = chain.or(Err("the client certificate is not PEM"))?;
            let key = PrivateKeyDer::from_pem_slice(&key.read()?).or(Err("the client key is not unencrypted PEM"))?;
            builder.with_client_auth_cert(chain, key).map_err(|error| format!("the client certificate: {error}"))
        }
        _ => Err("a client certificate and its key must be given together".into()),
    }
}

fn authorities(tls: &Tls) -> Result<Vec<CertificateDer<'static>>, String> {
    let store = tls.cert_store.clone().unwrap_or_default();
    let has_paths = tls.ca_file.is_some() || tls.ca_path.is_some();
    let mut sources = Vec::from_iter(store.directories.iter().map(|path| load_certs_from_paths(None, Some(path))));
    sources.extend(has_paths.then(|| load_certs_from_paths(tls.ca_file.as_deref(), tls.ca_path.as_deref())));
    sources.extend((store.has_defaults || (!has_paths && tls.cert_store.is_none())).then(load_native_certs));

    let mut found = Vec::from_iter(sources.iter().flat_map(|source| source.certs.clone()));
    for pem in &store.certificates {
        found.extend(CertificateDer::pem_slice_iter(&pem.read()?).flatten());
    }
    match sources.iter().flat_map(|source| &source.errors).next() {
        _ if !found.is_empty() => Ok(found),
        Some(error) => Err(format!("no TLS certificate authority could be read: {error}")),
        None => Err("there is no TLS certificate authority to trust; see ca_file in ssl_params".into()),
    }
}
