//! Wraps each example in the imports and the `main` that its page leaves out. Rustdoc's hidden lines
//! would do that too, but they show wherever else the page is read.

use std::path::Path;
use std::{env, fs, io};

const PAGES: [&str; 4] = ["recipes.md", "from-moka.md", "from-cached.md", "from-npm.md"];
const BEFORE: &str = "use larder::*; \
    use std::{convert::Infallible, sync::Arc, time::Duration}; \
    #[tokio::main(flavor = \"current_thread\")] \
    async fn main() -> Result<(), Box<dyn std::error::Error>> {";

fn main() -> io::Result<()> {
    let folder = env::var_os("OUT_DIR").ok_or(io::ErrorKind::NotFound)?;
    let folder = Path::new(&folder);
    for name in PAGES {
        let path = Path::new("../../../docs").join(name);
        println!("cargo::rerun-if-changed={}", path.display());
        let page = fs::read_to_string(path)?;
        fs::write(folder.join(name), page.lines().map(wrap).collect::<String>())?;
        if let Some(recipe) = first_example(&page, "## Cache an axum route") {
            fs::write(folder.join("axum_recipe.rs"), recipe)?;
        }
    }
    Ok(())
}

fn wrap(line: &str) -> String {
    match line {
        "```rust" => format!("{line}\n{BEFORE}\n"),
        "```" => format!("Ok(()) }}\n{line}\n"),
        _ => format!("{line}\n"),
    }
}

/// For tests that run on the very text that readers copy.
fn first_example<'a>(page: &'a str, heading: &str) -> Option<&'a str> {
    let (_, section) = page.split_once(heading)?;
    let (_, example) = section.split_once("```rust")?;
    Some(example.split_once("```")?.0)
}
