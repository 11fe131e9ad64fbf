use std::time::{Duration, SystemTime};

/// How every stored item begins: a mark and the format version.
pub const PREAMBLE: [u8; 2] = [b'L', 1];

/// Reads the fields of a stored item in order. Nothing is allocated on the word of a length.
#[derive(Debug)]
pub struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    /// `None` if the bytes are no item of this version.
    pub fn after_preamble(bytes: &'a [u8]) -> Option<Self> {
        bytes.strip_prefix(&PREAMBLE).map(Self)
    }

    /// The next eight bytes.
    pub fn number(&mut self) -> Option<u64> {
        let (number, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(u64::from_be_bytes(*number))
    }

    /// What has not been read.
    pub fn rest(self) -> &'a [u8] {
        self.0
    }

    pub(crate) fn time(&mut self) -> Option<Duration> {
        Some(match self.number()? {
            u64::MAX => Duration::MAX,
            micros => Duration::from_micros(micros),
        })
    }

    pub(crate) fn text(&mut self) -> Option<&'a str> {
        let len = usize::try_from(self.number()?).ok()?;
        let (text, rest) = self.0.split_at_checked(len)?;
        self.0 = rest;
        str::from_utf8(text).ok()
    }
}

/// This host's time since the Unix epoch, for stores that have no fine clock of their own.
pub fn host_time() -> Duration {
    #[cfg(larder_simulation)]
    if let Some(date) = larder_random::simulated_date() {
        return date;
    }
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// A time as it is stored.
pub fn micros(time: Duration) -> [u8; 8] {
    u64::try_from(time.as_micros()).unwrap_or(u64::MAX).to_be_bytes()
}
