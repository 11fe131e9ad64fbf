//! Which node of a Cluster has which keys.

use std::collections::HashMap;
use std::net::IpAddr;

use crc16::{State, XMODEM};
use redis::{FromRedisValue, RedisError, RedisResult, Value};

use crate::error::unexpected_reply;

const SLOTS: u16 = 16384;

/// A node's host and port, as the Cluster announces them.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Address {
    pub(crate) host: Host,
    pub(crate) port: u16,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Host {
    Named(String),
    /// That of the node that was asked.
    Informants,
    /// The Cluster announces host names, and this node has none.
    Unknown,
}

/// A node that has slots, or a replica of one.
#[derive(Clone)]
pub(crate) struct Member<A> {
    pub(crate) address: A,
    pub(crate) id: String,
    /// Its host name, if it is announced by another.
    pub(crate) hostname: Option<String>,
    pub(crate) is_master: bool,
}

impl Host {
    fn new(text: &str) -> Self {
        match text.trim_matches(['[', ']']) {
            "?" => Self::Unknown,
            "" => Self::Informants,
            host if host.parse().is_ok_and(|ip: IpAddr| ip.is_unspecified()) => Self::Informants,
            host => Self::Named(host.to_owned()),
        }
    }
}

impl Member<Address> {
    fn parse(node: &Value, is_master: bool) -> RedisResult<Self> {
        let Some([host, port, rest @ ..]) = node.as_sequence() else {
            return Err(unexpected_reply());
        };
        let announced: String = Option::from_redis_value_ref(host)?.unwrap_or_default();
        let port = u16::from_redis_value_ref(port)?;
        let id = rest.first().and_then(|id| String::from_redis_value_ref(id).ok());
        let mut metadata: HashMap<String, String> =
            rest.get(1).and_then(|it| HashMap::from_redis_value_ref(it).ok()).unwrap_or_default();
        let host = match (Host::new(&announced), metadata.get("ip")) {
            (Host::Unknown, Some(ip)) => Host::new(ip),
            (host, _) => host,
        };
        Ok(Self {
            address: Address { host, port },
            id: id.unwrap_or_else(|| format!("{announced}:{port}")),
            hostname: metadata.remove("hostname").filter(|name| !name.is_empty()),
            is_master,
        })
    }

    pub(crate) fn at<A>(self, locate: impl FnOnce(Address) -> A) -> Member<A> {
        let Self { address, id, hostname, is_master } = self;
        Member { address: locate(address), id, hostname, is_master }
    }
}

/// A node's answer that a key is elsewhere.
pub(crate) struct Redirect {
    pub(crate) to: Address,
    /// Whether the slot is still moving, so that this holds for one command.
    pub(crate) is_ask: bool,
}

impl Redirect {
    pub(crate) fn of(error: &RedisError) -> Option<Self> {
        let (host, port) = error.redirect_node()?.0.rsplit_once(':')?;
        Some(Self {
            to: Address { host: Host::new(host), port: port.parse().ok()? },
            is_ask: error.code()? == "ASK",
        })
    }
}

/// The masters, each with the last slot of a range that it has, in the order of the slots.
pub(crate) struct SlotMap<N>(Vec<(u16, N)>);

impl SlotMap<Address> {
    /// Reads the reply to `CLUSTER SLOTS`, and lists each node in it once.
    pub(crate) fn parse(ranges: &[Vec<Value>]) -> RedisResult<(Self, Vec<Member<Address>>)> {
        let (mut owners, mut members) = (Vec::new(), Vec::new());
        for range in ranges {
            let [_, last, master, replicas @ ..] = &range[..] else {
                return Err(unexpected_reply());
            };
            let master = Member::parse(master, true)?;
            owners.push((u16::from_redis_value_ref(last)?, master.address.clone()));
            members.push(master);
            members.extend(replicas.iter().filter_map(|node| Member::parse(node, false).ok()));
        }
        if owners.is_empty() {
            return Err(std::io::Error::other("no node of the Cluster has any slot").into());
        }
        owners.sort_by_key(|(last, _)| *last);
        members.sort_by(|one, other| one.id.cmp(&other.id));
        members.dedup_by(|one, other| one.id == other.id);
        Ok((Self(owners), members))
    }
}

impl<N> SlotMap<N> {
    pub(crate) fn whole(owner: N) -> Self {
        Self(vec![(SLOTS - 1, owner)])
    }

    pub(crate) fn map<M>(&self, node: impl Fn(&N) -> M) -> SlotMap<M> {
        SlotMap(self.0.iter().map(|(last, old)| (*last, node(old))).collect())
    }

    /// The master of a key or channel, which has no braces. A slot that no node has goes to a
    /// neighbour, which says so.
    pub(crate) fn owner(&self, key: &str) -> &N {
        let slot = State::<XMODEM>::calculate(key.as_bytes()) % SLOTS;
        let range = self.0.partition_point(|(last, _)| *last < slot);
        &self.0[range.min(self.0.len() - 1)].1
    }

    /// Each master, as often as it has ranges.
    pub(crate) fn owners(&self) -> impl Iterator<Item = &N> {
        self.0.iter().map(|(_, node)| node)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn range(first: i64, last: i64, host: Value, port: i64) -> Vec<Value> {
        vec![Value::Int(first), Value::Int(last), Value::Array(vec![host, Value::Int(port)])]
    }

    #[test]
    fn a_key_belongs_to_the_range_that_holds_its_slot() {
        // The slots of these keys are 5061, 12182 and 12739.
        let ranges = [
            range(5062, 12182, Value::Nil, 2),
            range(0, 5061, Value::BulkString("a".into()), 1),
            range(12183, 12200, Value::Nil, 3),
        ];
        let (map, _) = SlotMap::parse(&ranges).unwrap();
        assert_eq!(["bar", "foo", "123456789"].map(|key| map.owner(key).port), [1, 2, 3]);
        let hosts = ["bar", "foo"].map(|key| map.owner(key).host.clone());
        assert_eq!(hosts, [Host::Named("a".into()), Host::Informants]);
    }

    #[test]
    fn a_host_that_names_no_machine_is_never_taken_as_it_stands() {
        for text in ["", "0.0.0.0", "::", "[::]"] {
            assert_eq!(Host::new(text), Host::Informants);
        }
        assert_eq!(Host::new("?"), Host::Unknown);
        assert_eq!(Host::new("[::1]"), Host::Named("::1".into()));
    }

    #[test]
    fn a_map_that_is_empty_or_malformed_is_an_error() {
        for ranges in [vec![], vec![vec![Value::Int(0)]], vec![range(0, 70_000, Value::Nil, 1)]] {
            assert!(SlotMap::parse(&ranges).is_err(), "{ranges:?}");
        }
    }
}
