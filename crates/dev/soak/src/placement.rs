//! Which server holds what. This follows `docs/format.md`, and asks larder nothing.

use larder_checker::Key;
use twox_hash::XxHash64;

use crate::server::CACHE_NAME;
use crate::workload::tag_of;

/// The servers' addresses, in the order of their numbers.
#[derive(Debug)]
pub(crate) struct Placement(pub(crate) Vec<String>);

impl Placement {
    /// Whether the server has the key's entry, its tag's record or the generation.
    pub(crate) fn is_needed_for(&self, server: usize, key: Key) -> bool {
        self.holds(server, "g")
            || self.holds(server, &format!("e:i{}e", key.0))
            || tag_of(key).is_some_and(|tag| self.holds(server, &format!("t:{}", tag.name())))
    }

    fn holds(&self, server: usize, item: &str) -> bool {
        let item = format!("{CACHE_NAME}:larder:{item}");
        let score = |address: &&String| {
            XxHash64::oneshot(XxHash64::oneshot(0, address.as_bytes()), item.as_bytes())
        };
        self.0.iter().max_by_key(score) == Some(&self.0[server])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_key_needs_the_generations_server_and_a_third_need_each_other() {
        let placement = Placement((0..3).map(|it| format!("server-{it}:11211")).collect());
        let keys =
            |server| (0..100).filter(|n| placement.is_needed_for(server, Key(8 * n))).count();
        let mut counts = [0, 1, 2].map(keys);
        counts.sort_unstable();
        assert!(counts[0] >= 20 && counts[1] < 50 && counts[2] == 100, "{counts:?}");
    }
}
