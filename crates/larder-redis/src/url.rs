//! URLs. No error here quotes one, because any part of a malformed URL may be its password.

use std::fmt::Display;

use larder_store::{StoreError, StoreErrorKind};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use redis::{ConnectionInfo, IntoConnectionInfo, RedisError};

use crate::sentinel::{Sentinels, Service};
use crate::topology::Topology;

/// What a query may hold as it is, but would end a user or password in front of the host.
const ENDS_CREDENTIALS: &AsciiSet = &CONTROLS.add(b'/').add(b'?').add(b'#').add(b':');

/// `scheme://credentials@host,host/path?query`
struct Url<'a> {
    /// `redis` or `rediss`.
    scheme: &'a str,
    /// With its `@`, or empty.
    credentials: &'a str,
    hosts: &'a str,
    path: &'a str,
    query: &'a str,
}

pub(crate) fn parse(url: &str) -> Result<Topology, StoreError> {
    let (scheme, rest) = url.split_once("://").unwrap_or_default();
    let (scheme, kind) = scheme.split_once('+').unwrap_or((scheme, ""));
    match (scheme, kind) {
        ("rediss", _) if !cfg!(feature = "tls") => {
            Err(bad("TLS needs larder's `redis-tls` or larder-redis's `tls` feature"))
        }
        ("unix", "") | ("redis", "unix") => {
            url.into_connection_info().map(Box::new).map(Topology::Server).map_err(refused)
        }
        ("redis" | "rediss", "") => Url::split(scheme, rest)?.server(),
        ("redis" | "rediss", "cluster") => Url::split(scheme, rest)?.cluster(),
        ("redis" | "rediss", "sentinel") => Url::split(scheme, rest)?.sentinel(),
        _ => Err(bad(
            "the scheme must be redis:// or rediss://, either with +cluster or +sentinel, or unix://",
        )),
    }
}

impl<'a> Url<'a> {
    fn split(scheme: &'a str, rest: &'a str) -> Result<Self, StoreError> {
        let (credentials, rest) = rest.split_at(rest.rfind('@').map_or(0, |at| at + 1));
        if credentials.contains(['/', '?', '#']) {
            return Err(bad("`/`, `?`, `#` and `@` in a user or password must be percent-encoded"));
        }
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (hosts, path) = rest.split_once('/').unwrap_or((rest, ""));
        Ok(Self { scheme, credentials, hosts, path, query })
    }

    fn server(self) -> Result<Topology, StoreError> {
        if self.hosts.contains(',') {
            return Err(bad("several hosts need redis+cluster:// or redis+sentinel://"));
        }
        Ok(Topology::Server(Box::new(self.nodes()?.remove(0))))
    }

    fn cluster(self) -> Result<Topology, StoreError> {
        Ok(Topology::Cluster { seeds: self.nodes()?, client: None })
    }

    fn sentinel(self) -> Result<Topology, StoreError> {
        let (service, database) = self.path.split_once('/').unwrap_or((self.path, ""));
        if service.is_empty() {
            return Err(bad(
                "the service's name is missing, as in redis+sentinel://host:26379/name",
            ));
        }
        let master = Url { path: database, ..self }.nodes()?.remove(0);
        let [user, password] = ["sentinel_username=", "sentinel_password="].map(|name| {
            let text = self.query.split('&').find_map(|pair| pair.strip_prefix(name));
            utf8_percent_encode(text.unwrap_or_default(), ENDS_CREDENTIALS)
        });
        let credentials = format!("{user}:{password}@");
        let sentinels = Url { credentials: &credentials, path: "", query: "", ..self }.nodes()?;
        let service = percent_decode_str(service).decode_utf8_lossy().into_owned();
        Ok(Topology::Sentinel(Sentinels::of(Service::new(service, master, sentinels))))
    }

    /// The settings for each host. There is at least one.
    fn nodes(&self) -> Result<Vec<ConnectionInfo>, StoreError> {
        let Self { scheme, credentials, path, query, .. } = self;
        let node = |host: &str| {
            let port = host.rsplit_once(':').map(|(_, port)| port).filter(|_| !host.ends_with(']'));
            if host.is_empty() || host.starts_with(':') {
                return Err(bad("a host is missing"));
            }
            if port.is_some_and(|port| port.parse::<std::num::NonZeroU16>().is_err()) {
                return Err(bad("a port must be a number from 1 to 65535"));
            }
            let url = format!("{scheme}://{credentials}{host}/{path}?{query}");
            url.into_connection_info().map_err(refused)
        };
        self.hosts.split(',').map(node).collect()
    }
}

fn bad(cause: impl Display) -> StoreError {
    StoreError::new(StoreErrorKind::Config, format_args!("in the Redis URL, {cause}"))
}

/// The client's fixed description of the fault, without the detail, which can quote the URL.
fn refused(error: RedisError) -> StoreError {
    let text = error.to_string();
    bad(error.detail().map_or(text.as_str(), |detail| text.trim_end_matches(detail)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bad_url_is_refused_with_its_cause_and_without_its_password() {
        for (url, cause) in [
            ("", "scheme"),
            (":secret@host", "scheme"),
            ("https://:secret@host", "scheme"),
            ("redis://:secret@", "host is missing"),
            ("redis://user:secret", "port"),
            ("redis://:secret@host:99999", "port"),
            ("redis://:secret@host/first", "database"),
            ("redis://:secret@host?protocol=secret", "protocol"),
            ("redis://user:1/secret@host", "percent-encoded"),
            ("redis://:secret@a,b", "several hosts"),
            ("redis+cluster://:secret@a,,b", "host is missing"),
            ("redis+sentinel://:secret@host:26379", "service"),
        ] {
            let error = parse(url).err().unwrap_or_else(|| panic!("{url} was accepted"));
            let shown = format!("{error} {error:?}");
            assert_eq!(error.kind(), StoreErrorKind::Config);
            assert!(shown.contains(cause) && !shown.contains("secret"), "{url}: {shown}");
        }
    }

    #[test]
    fn each_form_of_url_is_shown_without_its_password() {
        for (url, shown) in [
            ("redis://user:secret@host:1/2", "Redis at host:1"),
            ("redis://:se@cret@[::1]", "Redis at ::1:6379"),
            ("redis+cluster://:secret@a:1,b:2", "the Redis Cluster of a:1"),
            ("redis+sentinel://:secret@a:1,b:2/name/3?sentinel_password=secret", "Redis Sentinel"),
        ] {
            assert_eq!(parse(url).unwrap().to_string(), shown);
        }
    }

    #[test]
    fn a_sentinel_password_may_hold_what_a_query_may() {
        for password in ["a/b+c=", "a?b", "a:b%2F"] {
            let url = format!("redis+sentinel://a:1/name?sentinel_password={password}");
            assert_eq!(parse(&url).map(drop).map_err(|error| error.to_string()), Ok(()));
        }
    }

    #[test]
    #[cfg(not(feature = "tls"))]
    fn a_tls_url_names_the_feature_that_it_needs() {
        assert!(parse("rediss://host").err().unwrap().to_string().contains("`tls` feature"));
    }
}
