use std::fs;
use std::path::Path;

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair};

/// Writes `server.crt` and `server.key` for `name`, and `ca.crt` of the new authority that
/// signed them. Returns the authority's certificate.
pub(crate) fn issue(directory: &Path, name: &str) -> Result<String, Box<dyn std::error::Error>> {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority
        .distinguished_name
        .push(DnType::CommonName, format!("authority of {}", directory.display()));
    let authority_key = KeyPair::generate()?;
    let root = authority.self_signed(&authority_key)?.pem();

    let key = KeyPair::generate()?;
    let server = CertificateParams::new([name.to_owned()])?
        .signed_by(&key, &Issuer::new(authority, authority_key))?;

    fs::write(directory.join("ca.crt"), &root)?;
    fs::write(directory.join("server.crt"), server.pem())?;
    fs::write(directory.join("server.key"), key.serialize_pem())?;
    Ok(root)
}
