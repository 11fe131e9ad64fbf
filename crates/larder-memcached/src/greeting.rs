//! Finding out whether a server is of use. The questions go ahead of a connection's first commands,
//! so they cost no round trip. One that is refused, as by a proxy, proves nothing.

use std::io;

use larder_store::{Refusal, StoreErrorKind};
use tokio::io::AsyncBufRead;

use crate::error::{Failure, meaning};
use crate::reply::{garbled, read_line};

pub(crate) const QUESTIONS: &[u8] = b"version\r\nstats settings\r\n";
pub(crate) const CAS_IS_OFF: &str = "the server has CAS turned off; start it without -C";

/// Before this, a removal that depends on a CAS value never takes effect.
const OLDEST: [u32; 3] = [1, 6, 13];
const MOST_SETTINGS: usize = 1_000;

/// Reads the answers, and gives the size of the server's largest item if it tells.
pub(crate) async fn read(from: &mut (impl AsyncBufRead + Unpin)) -> Result<Option<usize>, Failure> {
    let first = line(from).await?;
    if let Some(version @ [major, minor, patch]) = version(&first)
        && version < OLDEST
    {
        let cause = format_args!("version {major}.{minor}.{patch} is too old; run 1.6.13 or later");
        return Err(Failure::new(StoreErrorKind::Config, cause));
    }
    if !first.starts_with("VERSION") && !first.contains("ERROR") {
        return Err(garbled(first.as_bytes()).into());
    }
    let mut largest_item = None;
    for _ in 0..MOST_SETTINGS {
        match line(from).await?.strip_prefix("STAT ").and_then(|stat| stat.split_once(' ')) {
            Some(("cas_enabled", "no")) => {
                return Err(Failure::new(StoreErrorKind::Config, CAS_IS_OFF));
            }
            Some(("item_size_max", size)) => largest_item = size.parse().ok(),
            Some(_) => {}
            None => return Ok(largest_item),
        }
    }
    Err(garbled(b"STAT").into())
}

/// The next line, unless it turns the connection away.
pub(crate) async fn line(from: &mut (impl AsyncBufRead + Unpin)) -> Result<String, Failure> {
    let mut buffer = Vec::new();
    let line = read_line(from, &mut buffer).await.map_err(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset => Failure::new(
            StoreErrorKind::Unavailable,
            "the server closed a new connection; if it expects TLS, turn that on",
        ),
        _ => error.into(),
    })?;
    let cause = match meaning(line) {
        Ok(Refusal::NotServing) => "the server is at its connection limit; raise that with -c",
        Ok(Refusal::NotPermitted) => {
            "the server needs a password; give it to MemcachedOptions::password"
        }
        _ => return Ok(line.to_owned()),
    };
    Err(Failure::meaning(meaning(line), cause))
}

fn version(line: &str) -> Option<[u32; 3]> {
    let mut numbers = line.strip_prefix("VERSION ")?.split(['.', ' ', '-', '_']).map(str::parse);
    Some([numbers.next()?.ok()?, numbers.next()?.ok()?, numbers.next()?.ok()?])
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn greet(answers: &str) -> Result<Option<usize>, String> {
        let greeted = read(&mut answers.as_bytes()).now_or_never().expect("a slice never waits");
        greeted.map_err(|failure| failure.at("server").to_string())
    }

    #[test]
    fn only_a_version_that_is_known_to_be_too_old_is_refused() {
        for old in ["1.6.12", "1.5.22", "1.4.25 Ubuntu"] {
            let error = greet(&format!("VERSION {old}\r\nEND\r\n")).unwrap_err();
            assert!(error.contains("too old; run 1.6.13 or later"), "{error}");
        }
        for other in ["VERSION 1.6.13", "VERSION 1.10.0", "VERSION 1.6", "VERSION proxy 1", "ERROR"]
        {
            assert_eq!(greet(&format!("{other}\r\nERROR\r\n")), Ok(None));
        }
    }

    #[test]
    fn the_settings_give_the_size_limit() {
        let answers = "VERSION 1.6.18\r\nSTAT inter \r\nSTAT item_size_max 2048\r\nEND\r\n";
        assert_eq!(greet(answers), Ok(Some(2048)));
    }
}
