//! What a new connection finds out about its server.
//!
//! A probe that is itself refused proves nothing. A store does not know the names that it will
//! serve, so its user may have no right to the probe's key, and the key may belong to another node,
//! or the server may be full. Redis checks the command before any of these, so only the refusal of
//! a command as such counts.

use std::collections::HashMap;
use std::fmt::Display;

use futures_util::future::join3;
use larder_store::{Refusal, StoreError, StoreErrorKind};
use redis::{FromRedisValue, InfoDict, Pipeline, RedisError, RedisResult, Value};

use crate::error::{is_read_only, pong, refuses_command, store_error};
use crate::wire::Wire;

/// The key and channel of probes. No name's keys look like it.
pub(crate) const PROBE: &str = ":larder:probe";

/// The first version whose scripts may write after they have read the clock.
const OLDEST_VERSION: u32 = 5;

/// The commands without which nothing can be stored, in forms that change nothing.
const NEEDED: [&[&str]; 10] = [
    &["SET", PROBE, "", "XX"],
    &["EVAL", "return 1", "1", PROBE],
    &["TIME"],
    &["GET", PROBE],
    &["TYPE", PROBE],
    &["STRLEN", PROBE],
    &["GETRANGE", PROBE, "0", "0"],
    &["SETRANGE", PROBE, "0", ""],
    &["PERSIST", PROBE],
    &["DEL", PROBE],
];
/// The commands that only tags need. `APPEND` makes the key, and `PEXPIRE` removes it.
const FOR_TAGS: [&[&str]; 3] = [&["PTTL", PROBE], &["APPEND", PROBE, ""], &["PEXPIRE", PROBE, "0"]];

/// What a server says of itself. It may say nothing.
#[derive(Clone)]
pub(crate) struct Identity {
    major_version: Option<u32>,
    /// Whether `SET` takes `NX` and `GET` together, as far as is known.
    pub(crate) has_set_nx_get: bool,
    pub(crate) is_cluster_node: bool,
    /// A Cluster's replica does not count, since it leads to its master.
    is_replica: bool,
    /// Differs between servers, and after a restart.
    pub(crate) run_id: String,
    /// Whether it answers `INFO`.
    has_info: bool,
}

/// Stands in for the run id if the user has no right to `INFO`. It is an address in the server's
/// memory, which the system picks at random for each run.
const RUN_ID_SCRIPT: &str = "return tostring(redis)";

/// Fails if the server is of no use to a store. One that has passed `before` is only asked who it is.
pub(crate) async fn examine(
    wire: &Wire,
    before: Option<&Identity>,
    is_named_by_sentinel: bool,
    at: &impl Display,
) -> Result<Identity, StoreError> {
    let mut identity = Identity::ask(wire, before.is_none_or(|it| it.has_info), at).await?;
    if identity.is_replica && is_named_by_sentinel {
        let cause = format_args!("{at}: the server that it names as the master is a replica");
        return Err(StoreError::refused(Refusal::NotServing, cause));
    }
    if identity.is_replica || before.is_none() {
        identity.check(wire, before.is_some(), at).await?;
    }
    // A Cluster client would ask any of its nodes.
    if let Wire::ClusterClient(_) = wire {
        identity.run_id.clear();
    } else if identity.run_id.is_empty() {
        let run_id = wire.query(&["EVAL", RUN_ID_SCRIPT, "0"]).await;
        identity.run_id = run_id.map_err(|error| needed("EVAL", at, &error))?;
    }
    Ok(identity)
}

impl Identity {
    async fn ask(wire: &Wire, has_info: bool, at: &impl Display) -> Result<Self, StoreError> {
        let hello = wire.query::<HashMap<String, Value>>(&["HELLO"]);
        let info =
            async { if has_info { wire.query::<InfoDict>(&["INFO"]).await.ok() } else { None } };
        let (ping, hello, info) = join3(wire.query(&["PING"]), hello, info).await;
        // A missing password shows only in the answer to a command.
        pong(ping).map_err(|error| needed("PING", at, &error))?;
        // No ACL can forbid HELLO, but before Redis 6.2 there is only INFO.
        let (hello, in_info) = (hello.unwrap_or_default(), |name| info.as_ref()?.get(name));
        let text = |name, name_in_info| match hello.get(name) {
            Some(value) => String::from_redis_value_ref(value).ok(),
            None => in_info(name_in_info),
        };
        let [version, mode, role] =
            [("version", "redis_version"), ("mode", "redis_mode"), ("role", "role")]
                .map(|(name, name_in_info)| text(name, name_in_info));

        let is_cluster_node = mode.as_deref() == Some("cluster");
        let is_replica = !is_cluster_node && matches!(role.as_deref(), Some("replica" | "slave"));
        let major_version = version.and_then(|version| version.split('.').next()?.parse().ok());
        let has_set_nx_get = major_version.is_none_or(|major| major >= 7);
        let (run_id, has_info) = (in_info("run_id").unwrap_or_default(), info.is_some());
        Ok(Self { major_version, has_set_nx_get, is_cluster_node, is_replica, run_id, has_info })
    }

    /// Fails if the server is of no use to a store, and warns if tags will not work on it.
    async fn check(
        &self,
        wire: &Wire,
        has_passed: bool,
        at: &impl Display,
    ) -> Result<(), StoreError> {
        if let Some(major @ ..OLDEST_VERSION) = self.major_version {
            let cause = format_args!("version {major} is too old; upgrade to 6.2 or later");
            return Err(useless(at, cause));
        }
        let mut probes = Pipeline::new();
        for words in NEEDED.iter().chain(&FOR_TAGS) {
            probes.cmd(words[0]).arg(&words[1..]);
        }
        let replies = wire.send(&probes).await.map_err(|error| store_error(at, &error))?;
        let errors: Vec<_> = replies.into_iter().map(|reply| reply.extract_error().err()).collect();
        let (of_needed, of_tags) = errors.split_at(NEEDED.len());

        // A replica that is set to take writes shows that by taking the first probe.
        if of_needed[0].as_ref().is_some_and(|error| self.is_replica || is_read_only(error)) {
            let cause = "it is a read-only replica; connect to the primary, or through Sentinel";
            // A primary that has become a replica is in a failover, which passes.
            let passing =
                || StoreError::refused(Refusal::NotServing, format_args!("{at}: {cause}"));
            return Err(if has_passed { passing() } else { useless(at, cause) });
        }
        if let Some(refused) = refused(&NEEDED, of_needed) {
            return Err(useless(at, refused));
        }
        if let Some(refused) = refused(&FOR_TAGS, of_tags).filter(|_| !has_passed) {
            tracing::warn!("{at}: tags will not work, because {refused}");
        }
        Ok(())
    }
}

/// Warns if the user cannot broadcast or subscribe. `subscribed` is what came of subscribing to
/// [`PROBE`].
pub(crate) async fn check_broadcasts(wire: &Wire, subscribed: RedisResult<()>, at: &impl Display) {
    let published = wire.query::<()>(&["PUBLISH", PROBE, ""]).await;
    let is_refused = published.is_err();
    for (command, result, loss) in [
        ("PUBLISH", published, "other processes will not hear of this one's writes"),
        ("SUBSCRIBE", subscribed, "this process will not hear of the others' writes"),
    ] {
        if result.is_err_and(|error| refuses_command(&error)) {
            tracing::warn!("{at}: {loss}, because {}", remedy(&[command]));
        }
    }
    if is_refused && has_no_channels(wire).await.unwrap_or(false) {
        tracing::warn!(
            "{at}: processes will not hear of each other's writes, because the user may neither \
             PUBLISH nor SUBSCRIBE on any channel; add `&NAME:larder:*` to its ACL"
        );
    }
}

/// A Redis 7 user with `~* +@all` has none, and is also one that may look that up.
async fn has_no_channels(wire: &Wire) -> RedisResult<bool> {
    let user: String = wire.query(&["ACL", "WHOAMI"]).await?;
    let rules: HashMap<String, Value> = wire.query(&["ACL", "GETUSER", &user]).await?;
    let is_empty = |name| match rules.get(name)? {
        Value::BulkString(text) => Some(text.is_empty()),
        list => Some(list.as_sequence()?.is_empty()),
    };
    Ok(is_empty("channels") == Some(true) && is_empty("selectors") != Some(false))
}

/// The error of a command that a store cannot do without.
pub(crate) fn needed(command: &str, at: &impl Display, error: &RedisError) -> StoreError {
    if refuses_command(error) { useless(at, remedy(&[command])) } else { store_error(at, error) }
}

fn refused(probes: &[&[&str]], errors: &[Option<RedisError>]) -> Option<String> {
    let both = probes.iter().zip(errors);
    let refused = both.filter(|(_, error)| error.as_ref().is_some_and(refuses_command));
    let commands: Vec<_> = refused.map(|(words, _)| words[0]).collect();
    (!commands.is_empty()).then(|| remedy(&commands))
}

fn remedy(commands: &[&str]) -> String {
    let rights = commands.iter().map(|name| format!("+{}", name.to_lowercase().replace(' ', "|")));
    format!(
        "it refuses {}; add `{}` to the user's ACL, or use a server that has not disabled it",
        commands.join(", "),
        rights.collect::<Vec<_>>().join(" "),
    )
}

fn useless(at: &impl Display, cause: impl Display) -> StoreError {
    StoreError::new(StoreErrorKind::Config, format_args!("{at}: {cause}"))
}
