//! Which release of a peer was measured.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

/// A crate's name followed by its version in the workspace's lock file.
pub fn with_version(name: &str) -> Result<String> {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name("Cargo.lock");
    let lock = fs::read_to_string(&path).context("cannot read Cargo.lock")?;
    let heading = format!("name = \"{name}\"");
    let line = lock.lines().skip_while(|&line| line != heading).nth(1);
    let version = line.and_then(|line| line.split('"').nth(1));
    Ok(format!("{name} {}", version.with_context(|| format!("Cargo.lock has no {name}"))?))
}
