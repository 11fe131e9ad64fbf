use std::io;
use std::str::FromStr;

use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};

const LONGEST_LINE: u64 = 1024;
/// memcached's own ceiling for `-I`.
const LARGEST_VALUE: u64 = 1 << 30;
/// The most that is reserved on the word of a length. Beyond it, memory follows the bytes.
const RESERVED: u64 = 1 << 20;

/// One reply of the meta protocol.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Reply {
    /// `VA`, with the seconds that the item has left unless it has no expiry.
    Value { bytes: Vec<u8>, cas: u64, ttl: Option<u64>, flags: u32 },
    /// `HD`, to a read that asked for the item's size in place of its bytes.
    Head { len: usize, flags: u32 },
    /// `HD` or `MN`.
    Done,
    /// `EN` or `NF`.
    Missing,
    /// `NS` or `EX`.
    Conflict,
    /// `SERVER_ERROR`, after which the connection is still in step.
    Failed(String),
}

impl Reply {
    /// After an error, the connection is out of step.
    pub(crate) async fn read(from: &mut (impl AsyncBufRead + Unpin)) -> io::Result<Self> {
        let mut line = Vec::new();
        let text = read_line(from, &mut line).await?;
        match text.split_once(' ').unwrap_or((text, "")) {
            ("HD" | "MN", fields) => Ok(match field(fields, 's') {
                Some(len) => Self::Head { len, flags: field(fields, 'f').unwrap_or(0) },
                None => Self::Done,
            }),
            ("EN" | "NF", _) => Ok(Self::Missing),
            ("NS" | "EX", _) => Ok(Self::Conflict),
            ("SERVER_ERROR", cause) => Ok(Self::Failed(cause.to_owned())),
            ("VA", fields) => {
                let len = fields.split(' ').next().and_then(|len| len.parse().ok());
                let (len, cas) = len
                    .filter(|len| *len <= LARGEST_VALUE)
                    .zip(field(fields, 'c'))
                    .ok_or_else(|| garbled(text.as_bytes()))?;
                let (ttl, flags) = (field(fields, 't'), field(fields, 'f').unwrap_or(0));
                Ok(Self::Value { bytes: read_value(from, len).await?, cas, ttl, flags })
            }
            _ => Err(garbled(text.as_bytes())),
        }
    }
}

/// Reads a line into the empty `buffer`, and gives it without its ending.
pub(crate) async fn read_line<'a>(
    from: &mut (impl AsyncBufRead + Unpin),
    buffer: &'a mut Vec<u8>,
) -> io::Result<&'a str> {
    let len = from.take(LONGEST_LINE).read_until(b'\n', buffer).await?;
    if (len as u64) < LONGEST_LINE && !buffer.ends_with(b"\n") {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    let text = str::from_utf8(buffer).ok().and_then(|line| line.strip_suffix("\r\n"));
    text.ok_or_else(|| garbled(buffer))
}

fn field<T: FromStr>(fields: &str, name: char) -> Option<T> {
    fields.split(' ').find_map(|field| field.strip_prefix(name)?.parse().ok())
}

async fn read_value(from: &mut (impl AsyncBufRead + Unpin), len: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(len.min(RESERVED) as usize);
    from.take(len).read_to_end(&mut bytes).await?;
    let mut end = [0; 2];
    from.read_exact(&mut end).await?;
    if &end == b"\r\n" { Ok(bytes) } else { Err(garbled(&end)) }
}

pub(crate) fn garbled(bytes: &[u8]) -> io::Error {
    let shown = bytes[..bytes.len().min(80)].escape_ascii();
    let cause =
        format!("\"{shown}\" is not a reply of the meta protocol (memcached 1.6.13 or later)");
    io::Error::new(io::ErrorKind::InvalidData, cause)
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use proptest::prelude::*;
    use proptest::sample::Index;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn parse(mut bytes: &[u8]) -> io::Result<Reply> {
        Reply::read(&mut bytes).now_or_never().expect("a slice never waits")
    }

    #[test]
    fn an_endless_line_or_an_impossible_length_is_refused() {
        for bytes in [&[b'a'; 5000][..], b"VA 1073741825 c1\r\n", b"VA -1 c1\r\n", b"ERROR\r\n"] {
            assert_eq!(parse(bytes).unwrap_err().kind(), io::ErrorKind::InvalidData);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_value_is_read_whole_or_not_at_all(bytes: Vec<u8>, cas: u64, ttl: Option<u64>, flags: u32, cut: Index) {
            let shown = ttl.map_or("-1".into(), |ttl| ttl.to_string());
            let line = format!("VA {} c{cas} t{shown} f{flags}\r\n", bytes.len());
            let wire = [line.as_bytes(), &bytes, b"\r\n"].concat();
            prop_assert_eq!(parse(&wire).unwrap(), Reply::Value { bytes, cas, ttl, flags });
            prop_assert!(parse(&wire[..cut.index(wire.len())]).is_err());
        }

        #[test]
        fn no_input_yields_more_bytes_than_it_has(
            line in "(VA|VA|HD|SERVER_ERROR|.{0,3})( [ct-]?[0-9]{0,21}){0,3}(\r\n)?",
            tail: Vec<u8>,
        ) {
            let len = match parse(&[line.as_bytes(), &tail].concat()) {
                Ok(Reply::Value { bytes, .. }) => bytes.len(),
                _ => 0,
            };
            prop_assert!(len <= tail.len());
        }
    }
}
