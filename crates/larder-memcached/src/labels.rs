//! An item's label is kept in its flags, mixed with a hash of the list of servers. So a process with
//! another list finds labels that do not fit their items, and can say so.

use twox_hash::XxHash32;

#[derive(Clone, Copy)]
pub(crate) struct Labels {
    list: u32,
}

impl Labels {
    pub(crate) fn on(mut servers: Vec<&str>) -> Self {
        servers.sort_unstable();
        servers.dedup();
        // A lone server has every key, however it is spelled.
        let is_lone = servers.len() == 1;
        Self { list: if is_lone { 0 } else { XxHash32::oneshot(0, servers.join(" ").as_bytes()) } }
    }

    pub(crate) fn flags(self, label: Option<u32>) -> u32 {
        label.map_or(0, |label| label ^ self.list)
    }

    pub(crate) fn label(self, flags: u32) -> Option<u32> {
        (flags != 0).then_some(flags ^ self.list)
    }
}
