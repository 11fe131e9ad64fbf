//! One server's items, and what it answers.

use larder_checker::Time;
use larder_lease::{Answer, Glimpse, HEAD, Item, Payload, trimmed};
use larder_random::HashMap;
use larder_store::{Refusal, StoreError};

use super::Contents;
use super::request::{Action, News, Request};
use crate::clock::{self, EPOCH};

/// A slot with no entry.
const BYTES_OF_A_LEASE: usize = 50;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Condition {
    Healthy,
    Dead,
    Frozen,
    Refusing(Refusal),
}

#[derive(Clone)]
struct Stored {
    bytes: Vec<u8>,
    label: Option<u32>,
    expires: Time,
}

pub(super) struct Server {
    is_redis: bool,
    items: HashMap<String, Stored>,
    /// What a replica has, once it has fallen behind.
    replica: Option<HashMap<String, Stored>>,
    condition: Condition,
    /// How often its connections have broken.
    pub(super) breaks: u64,
    /// How often it has been replaced or restarted.
    pub(super) failovers: u64,
}

impl Server {
    pub(super) fn new(is_redis: bool) -> Self {
        let (items, condition) = (HashMap::default(), Condition::Healthy);
        Self { is_redis, items, replica: None, condition, breaks: 0, failovers: 0 }
    }

    pub(super) fn condition(&self) -> Condition {
        self.condition
    }

    pub(super) fn set_condition(&mut self, condition: Condition) {
        self.failovers += u64::from(self.condition == Condition::Dead);
        self.condition = condition;
        if condition == Condition::Dead {
            self.items.clear();
            self.breaks += 1;
        }
    }

    pub(super) fn stop_replicating(&mut self) {
        self.replica = Some(self.items.clone());
    }

    pub(super) fn promote_replica(&mut self) {
        self.items = self.replica.take().expect("replication stops before a failover");
        self.breaks += 1;
        self.failovers += 1;
    }

    pub(super) fn evict(&mut self, mut is_evicted: impl FnMut() -> bool) {
        self.items.retain(|_, _| !is_evicted());
    }

    pub(super) fn add_to(&mut self, contents: &mut Contents) {
        let now = clock::elapsed();
        self.items.retain(|_, item| item.expires > now);
        contents.bytes += self.items.capacity() * size_of::<(String, Stored)>();
        for (key, item) in &self.items {
            contents.bytes += key.capacity() + item.bytes.capacity();
            if !key.contains(":larder:e:") || item.bytes.len() <= BYTES_OF_A_LEASE {
                contents.records += 1;
                contents.largest_record = contents.largest_record.max(item.bytes.len());
            }
        }
    }

    /// With what to broadcast.
    pub(super) fn answer(
        &mut self,
        Request { key, action, sent }: Request,
    ) -> (Answer, Option<News>) {
        let now = clock::elapsed();
        if self.items.get(&key).is_some_and(|item| item.expires <= now) {
            self.items.remove(&key);
        }
        let refusal =
            if let Condition::Refusing(refusal) = self.condition { Some(refusal) } else { None };
        let refuse = |refusal| Answer::Failed(StoreError::refused(refusal, "the server says no"));
        let is_full = refusal == Some(Refusal::NoRoom);
        let only_reads = matches!(action, Action::Read { or_add: None, .. } | Action::Peek);
        if let Some(refusal) =
            refusal.filter(|&it| !(is_full || only_reads && it == Refusal::NoWrites))
        {
            return (refuse(refusal), None);
        }
        // Redis dates an item itself, and for memcached its writer does.
        let written = if self.is_redis { now } else { sent };
        let found = |item: &Stored, len: usize| Item {
            bytes: item.bytes[..len.min(item.bytes.len())].to_vec(),
            now: EPOCH + now,
            label: item.label.filter(|_| !self.is_redis),
        };
        let answer = match (action, self.items.get_mut(&key)) {
            (Action::Read { or_add, keeps }, Some(item)) => {
                if let Some(new) = or_add.filter(|_| keeps) {
                    item.expires = item.expires.max(now.saturating_add(new.ttl));
                }
                Answer::Found(found(item, usize::MAX))
            }
            (Action::Read { or_add: Some(_), .. }, None) if is_full => refuse(Refusal::NoRoom),
            (Action::Read { or_add, .. }, None) => {
                self.items.extend(or_add.map(|new| (key, stored(new, written))));
                Answer::Missing
            }
            (Action::Peek, Some(item)) => {
                let head = found(item, if self.is_redis { HEAD } else { 0 });
                Answer::Glimpsed(Glimpse { head, len: item.bytes.len() })
            }
            (Action::Peek | Action::Append(_), None) => Answer::Missing,
            (Action::Append(_), Some(_)) if is_full && !self.is_redis => refuse(Refusal::NoRoom),
            (Action::Append(bytes), Some(item)) => {
                item.bytes.extend(bytes);
                if let Some(shorter) = trimmed(&item.bytes).filter(|_| self.is_redis) {
                    item.bytes = shorter.bytes;
                }
                Answer::Done
            }
            (Action::Change { guard, payload, news }, item) => {
                let old = item.map_or(&[][..], |item| &item.bytes);
                if guard.is_some_and(|guard| !guard.passes(old)) {
                    return (Answer::Missing, None);
                }
                // Both servers drop the old item when they have no room for the new one.
                let fits =
                    !is_full || payload.as_ref().is_none_or(|new| new.bytes.len() <= old.len());
                match payload.filter(|_| fits) {
                    Some(new) => self.items.insert(key, stored(new, written)),
                    None => self.items.remove(&key),
                };
                return (if fits { Answer::Done } else { refuse(Refusal::NoRoom) }, news);
            }
        };
        (answer, None)
    }
}

fn stored(payload: Payload, written: Time) -> Stored {
    let label = payload.label();
    let (stamp, mut bytes) = (EPOCH + written - payload.age().unwrap_or_default(), payload.bytes);
    if let Some(at) = payload.stamp_at {
        bytes[at..at + 8].copy_from_slice(&(stamp.as_micros() as u64).to_be_bytes());
    }
    Stored { bytes, label, expires: clock::elapsed().saturating_add(payload.ttl) }
}
