//! `--trace`: what the servers are asked, and what they answer.

use std::sync::OnceLock;

use larder_lease::Answer;
use larder_slot::Slot;

use super::request::{Action, Request};
use crate::clock;

static WANTED: OnceLock<String> = OnceLock::new();

/// Prints each operation on an item whose key has `text`.
pub(crate) fn trace(text: String) {
    WANTED.get_or_init(|| text);
}

pub(super) struct Line(String);

impl Line {
    pub(super) fn begin(peer: usize, Request { key, action, .. }: &Request) -> Option<Self> {
        WANTED.get().filter(|text| key.contains(*text))?;
        let action = match action {
            Action::Read { or_add: None, .. } => "get".to_owned(),
            Action::Read { or_add: Some(new), .. } => {
                format!("get or add {}", describe(&new.bytes))
            }
            Action::Peek => "peek".to_owned(),
            Action::Append(_) => "append".to_owned(),
            Action::Change { payload: None, .. } => "delete".to_owned(),
            Action::Change { payload: Some(new), .. } => format!("set {}", describe(&new.bytes)),
        };
        Some(Self(format!(
            "{:10.4}  process {peer}: {key} {action}",
            clock::elapsed().as_secs_f64()
        )))
    }

    pub(super) fn print(&self, answer: &Answer) {
        match answer {
            Answer::Found(item) => println!("{}: {}", self.0, describe(&item.bytes)),
            Answer::Glimpsed(_) => println!("{}: there", self.0),
            answer => println!("{}: {answer:?}", self.0),
        }
    }
}

/// Random numbers are cut to four digits.
fn describe(bytes: &[u8]) -> String {
    let Some(slot) = Slot::decode(bytes) else { return format!("[{} bytes]", bytes.len()) };
    let lease = slot.token.map(|token| format!(", lease {:04x}", token.get() as u16));
    let entry = slot.entry.map(|it| format!(", version {:04x}", it.version.get() as u16));
    let (lease, entry) = (lease.unwrap_or_default(), entry.unwrap_or_default());
    format!("[{} bytes, generation {:04x}{lease}{entry}]", bytes.len(), slot.generation as u16)
}
