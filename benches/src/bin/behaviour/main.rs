//! Puts the same awkward cases to each cache, and prints what its callers saw.

mod cases;
mod specimen;

use anyhow::Result;
use clap::{Command, arg};
use futures_util::future::join_all;
use larder_benches::table::Table;
use larder_benches::{page, peer};

use crate::cases::CASES;
use crate::specimen::SPECIMENS;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let arguments = Command::new("behaviour")
        .about("Runs the same races and failures on larder and its peers")
        .arg(arg!(--write "Also regenerate the table in docs/comparison.md"))
        .get_matches();

    let names = SPECIMENS.map(|(name, _)| name);
    let mut table = Table::new(&[&["Case"], &names[..]].concat(), []);
    // Each case has a key of its own, since cached's cache is a static.
    for (key, (title, case)) in (0..).zip(CASES) {
        eprintln!("[{}/{}] {title}", key + 1, CASES.len());
        let outcomes = join_all(SPECIMENS.map(|(_, new)| case(new(), key))).await;
        table.row(&[title], outcomes);
    }
    let peers = names[1..].iter().map(|name| peer::with_version(name));
    let text = format!("{table}\nRun on {}.\n", peers.collect::<Result<Vec<_>>>()?.join(", "));
    print!("{text}");
    if arguments.get_flag("write") {
        page::regenerate("comparison.md", &[("behaviour", text)])?;
    }
    Ok(())
}
