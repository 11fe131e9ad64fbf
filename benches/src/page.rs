//! A page of the docs whose generated parts lie between markers.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

/// The workspace's `docs` folder.
pub fn docs_folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name("docs")
}

/// Rewrites the named parts of a page in the docs folder, or none if one has no markers.
pub fn regenerate(page: &str, parts: &[(&str, String)]) -> Result<()> {
    let path = docs_folder().join(page);
    let failure = || format!("cannot regenerate {}", path.display());
    let mut text = fs::read_to_string(&path).with_context(failure)?;
    for (name, content) in parts {
        text = replace_part(&text, name, content).with_context(failure)?;
    }
    fs::write(&path, text).with_context(failure)
}

/// Replaces what lies between `<!-- begin NAME -->` and `<!-- end NAME -->`.
pub fn replace_part(text: &str, name: &str, content: &str) -> Result<String> {
    let (begin, end) = (format!("<!-- begin {name} -->"), format!("<!-- end {name} -->"));
    let (before, rest) = text.split_once(&begin).with_context(|| format!("it has no {begin}"))?;
    let (_, after) = rest.split_once(&end).with_context(|| format!("it has no {end}"))?;
    Ok(format!("{before}{begin}\n\n{}\n\n{end}{after}", content.trim_end()))
}
