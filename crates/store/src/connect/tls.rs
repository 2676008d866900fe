//! TLS settings for rustls, from the options that Ruby's clients take.

use std::sync::Arc;

use posse_config::{Pem, Tls};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, crypto, version};
use rustls_native_certs::{load_certs_from_paths, load_native_certs};

use super::certificate::{Objection, Verifier};
use super::chain::{Trust, parse};

/// The cryptography of every TLS connection.
#[allow(deprecated, reason = "it lacks post-quantum key exchange, but builds with nothing more than a C compiler")]
pub fn provider() -> Arc<crypto::CryptoProvider> {
    Arc::new(crypto::ring::default_provider())
}

pub(super) fn client_config(tls: &Tls, objection: &Objection) -> Result<ClientConfig, String> {
    let provider = provider();
    let algorithms = provider.signature_verification_algorithms;
    let trust = |authorities| Trust { authorities, most_intermediates: tls.verify_depth, algorithms: algorithms.all };
    let verifier = Verifier {
        trust: (tls.verify_mode != Some(0)).then(|| authorities(tls).map(trust)).transpose()?,
        checks_name: tls.verify_hostname != Some(false),
        algorithms,
        objection: objection.clone(),
    };
    let versions = if tls.min_version.as_deref() == Some("TLS1_3") { &[&version::TLS13] } else { rustls::ALL_VERSIONS };
    let builder = ClientConfig::builder_with_provider(provider).with_protocol_versions(versions);
    let builder = builder.map_err(|error| error.to_string())?.dangerous();
    let builder = builder.with_custom_certificate_verifier(Arc::new(verifier));
    match (&tls.cert, &tls.key) {
        (None, None) => Ok(builder.with_no_client_auth()),
        (Some(cert), Some(key)) => {
            let identity = identity([cert].into_iter().chain(&tls.extra_chain_cert), key)?;
            Ok(builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity))))
        }
        _ => Err("a client certificate and its key must be given together".into()),
    }
}

/// rustls's own check of the pair would refuse a certificate of X.509 version 1.
fn identity<'a>(certificates: impl Iterator<Item = &'a Pem>, key: &Pem) -> Result<CertifiedKey, String> {
    let mut chain = Vec::new();
    for pem in certificates {
        chain.extend(CertificateDer::pem_slice_iter(&pem.read()?).flatten());
    }
    let key = PrivateKeyDer::from_pem_slice(&key.read()?).or(Err("the TLS client key is not unencrypted PEM"))?;
    let key = provider()
        .key_provider
        .load_private_key(key)
        .or(Err("the TLS client key is of a kind that Posse cannot use"))?;
    let own = chain.first().and_then(parse).ok_or("the TLS client certificate is not PEM")?;
    if key.public_key().is_some_and(|public| *public != *own.public_key().raw) {
        return Err("the TLS client key is not that of the client certificate".into());
    }
    Ok(CertifiedKey::new(chain, key))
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
