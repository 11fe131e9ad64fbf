//! What the docs promise a service, for the checker.

use std::time::Duration;

use larder_checker::{Key, KeyTerms, Machine, StoreTerms, Terms};

use super::{Data, PAGES, Pages, Service, Sharing};

/// What a stored value has beside the bytes that are asked for.
const OVERHEAD: usize = 150;

impl Service {
    pub(crate) fn terms(&self) -> Terms {
        let (settings, data) = (&self.settings, self.data);
        let (fresh_for, life) = (settings.fresh_for(), settings.life());
        Terms {
            machine: Machine::Simulated,
            store: self.sharing.as_ref().map(|sharing| store_terms(sharing, data)),
            key: Box::new(move |key| {
                let (tag, bytes) = (data.tag(key), data.bytes + OVERHEAD);
                let fresh_for = if data.is_kept(key) { fresh_for } else { Duration::ZERO };
                KeyTerms { tag, fresh_for, life, bytes, is_derived: key.0 >= PAGES }
            }),
            caches: data.caches(),
            load_time: self.origin.load_time,
            load_timeout: settings.load_timeout,
            longest_call: self.longest_call(),
            error_ttl: settings.error_ttl.unwrap_or_default(),
            max_concurrent_loads: settings.max_concurrent_loads,
            expire_after_idle: settings.expire_after_idle,
            batch_window: settings.batch_window.unwrap_or_default(),
        }
    }

    /// A refresh may wait for the one before it, and a read goes round again if its tag was
    /// invalidated. So a call has two flights at most.
    pub(crate) fn longest_call(&self) -> Duration {
        let timeout = self.settings.load_timeout;
        let in_the_store = self.sharing.as_ref().map_or(Duration::ZERO, |sharing| {
            sharing.wait_for_lease.unwrap_or(timeout) + 4 * sharing.store_timeout
        });
        2 * (timeout + in_the_store) + Duration::from_millis(5)
    }
}

/// Where items are kept follows `docs/format.md`, and asks larder nothing.
fn store_terms(sharing: &Sharing, data: Data) -> StoreTerms {
    let (layout, caches) = (sharing.layout, data.caches() as usize);
    let needs = move |server: usize, key: Key| {
        let tag = data.tag(key).map(|tag| format!("t:{}", tag.name()));
        let mut items = [format!("e:i{}e", key.0), "g".to_owned()].into_iter().chain(tag);
        items.any(|item| layout.server_of(&format!("{}:larder:{item}", data.name(key))) == server)
    };
    let with_its_source = move |server, key: Key| {
        needs(server, key) || data.pages != Pages::None && needs(server, Key(key.0 % PAGES))
    };
    StoreTerms {
        has_broadcasts: layout.has_broadcasts,
        servers: layout.servers,
        timeout: sharing.store_timeout,
        lease_ttl: sharing.lease_ttl,
        poll_every: sharing.poll_every,
        round_trip: layout.round_trip,
        bytes_a_second: layout.bytes_a_second(),
        probes_a_second: sharing.trust_in_outage.map_or(0, |_| caches * layout.servers),
        needs: Box::new(with_its_source),
    }
}
