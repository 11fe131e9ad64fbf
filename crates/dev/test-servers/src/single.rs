use std::fs;
use std::process::Command;

use redis::{FromRedisValue, RedisResult, ToRedisArgs};

use crate::port::Port;
use crate::process::{self, PATIENCE, Process, wait_until};

/// How to start a [`Redis`], or the servers of a [`Cluster`](crate::Cluster) or a
/// [`Sentinel`](crate::Sentinel).
#[derive(Clone, Debug, Default)]
pub struct RedisOptions {
    password: Option<String>,
    lines: Vec<String>,
    #[cfg(feature = "tls")]
    tls: Option<String>,
}

impl RedisOptions {
    /// No password, no memory limit and no TLS.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the default user's password, which URLs then carry.
    pub fn password(mut self, password: &str) -> Self {
        self.password = Some(password.to_owned());
        self.line(format!("requirepass {password:?}")).line(format!("masterauth {password:?}"))
    }

    /// Adds an ACL user with `rules`, such as `~* &* +@all`.
    pub fn user(self, name: &str, password: &str, rules: &str) -> Self {
        self.line(format!("user {name} on >{password} {rules}"))
    }

    /// Limits memory to `bytes`, with an eviction `policy` such as `noeviction` or `allkeys-lru`.
    pub fn max_memory(self, bytes: u64, policy: &str) -> Self {
        self.line(format!("maxmemory {bytes}")).line(format!("maxmemory-policy {policy}"))
    }

    /// Serves a single server's clients over TLS, under [`Redis::root_certificate`].
    #[cfg(feature = "tls")]
    pub fn tls(self) -> Self {
        self.tls_for("127.0.0.1")
    }

    /// As [`tls`](Self::tls), with a certificate that has only `name`. A Cluster's nodes announce
    /// their TLS ports.
    #[cfg(feature = "tls")]
    pub fn tls_for(mut self, name: &str) -> Self {
        self.tls = Some(name.to_owned());
        self
    }

    /// Adds a line to the configuration file.
    pub fn line(mut self, line: impl Into<String>) -> Self {
        self.lines.push(line.into());
        self
    }
}

/// A running `redis-server`.
#[derive(Debug)]
pub struct Redis {
    process: Process,
    /// Takes plain connections even with TLS, for [`query`](Self::query).
    pub(crate) port: Port,
    tls: Option<(Port, String)>,
    password: Option<String>,
}

impl Redis {
    /// Starts a server with the default options.
    pub fn start() -> Self {
        Self::start_with(RedisOptions::new())
    }

    /// Starts a server with these options.
    pub fn start_with(options: RedisOptions) -> Self {
        Self::launch(options, Port::reserve(), &[])
    }

    pub(crate) fn launch(options: RedisOptions, port: Port, arguments: &[&str]) -> Self {
        let directory = process::directory();
        let options = options.line(format!("bind 127.0.0.1\nport {port}\nsave \"\""));

        #[cfg(not(feature = "tls"))]
        let tls = None;
        #[cfg(feature = "tls")]
        let (options, tls) = if let Some(name) = options.tls.clone() {
            let (port, root) = (Port::reserve(), crate::tls::issue(directory.path(), &name));
            let options = options
                .line(format!("tls-port {port}\ntls-auth-clients no\ntls-ca-cert-file ca.crt"))
                .line(format!("cluster-announce-port {port}"))
                .line("tls-cert-file server.crt\ntls-key-file server.key");
            (options, Some((port, root.expect("certificates"))))
        } else {
            (options, None)
        };

        let file = directory.path().join("redis.conf");
        fs::write(&file, options.lines.join("\n") + "\n").expect("a configuration file");
        let mut command = Command::new("redis-server");
        command.arg(file).args(arguments);
        let process = Process::start(command, port.address(), directory);
        Self { process, port, tls, password: options.password }
    }

    /// The `host:port` for clients.
    pub fn address(&self) -> String {
        self.tls.as_ref().map_or(&self.port, |(port, _)| port).address()
    }

    /// The URL for clients, with the default user's password.
    pub fn url(&self) -> String {
        let scheme = if self.tls.is_some() { "rediss" } else { "redis" };
        format!("{scheme}://{}{}", self.credentials(), self.address())
    }

    /// The PEM certificate of the authority that a TLS client must trust.
    #[cfg(feature = "tls")]
    pub fn root_certificate(&self) -> &str {
        &self.tls.as_ref().expect("the server was started with TLS").1
    }

    /// Runs one command on a new connection, and panics if it fails.
    pub fn query<T: FromRedisValue>(&self, words: &[impl ToRedisArgs]) -> T {
        self.try_query(words).unwrap_or_else(|error| panic!("a Redis command failed: {error}"))
    }

    /// Runs one command on a new connection.
    pub fn try_query<T: FromRedisValue>(&self, words: &[impl ToRedisArgs]) -> RedisResult<T> {
        let mut command = redis::Cmd::new();
        for word in words {
            command.arg(word);
        }
        command.query(&mut self.connect()?)
    }

    pub(crate) fn connect(&self) -> RedisResult<redis::Connection> {
        let url = format!("redis://{}{}", self.credentials(), self.port.address());
        let connection = redis::Client::open(url)?.get_connection()?;
        connection.set_read_timeout(Some(PATIENCE))?;
        Ok(connection)
    }

    /// Waits until `replica` has all that this server has been sent so far.
    pub fn wait_for(&self, replica: &Self) {
        let offset = |server: &Self| {
            let report: redis::InfoDict = server.query(&["INFO", "replication"]);
            report.get::<u64>("master_repl_offset")
        };
        // A new replica is sent no writes until it first acknowledges, up to a second later.
        self.query::<()>(&["PUBLISH", "larder-test-servers", "sync"]);
        let written = offset(self);
        wait_until("the replica has caught up", || offset(replica) >= written);
    }

    /// Stops feeding its replicas, so that a failover loses every write from now on.
    pub fn starve_replicas(&self) {
        self.query::<()>(&["ACL", "SETUSER", "default", "-psync", "-sync"]);
        self.query::<()>(&["CLIENT", "KILL", "TYPE", "replica"]);
    }

    /// Kills the server.
    pub fn stop(&mut self) {
        self.process.stop();
    }

    /// Kills the server if it is running, and starts it again on the same port.
    pub fn restart(&mut self) {
        self.process.restart();
    }

    /// Freezes the server: connections are accepted and never answered.
    #[cfg(unix)]
    pub fn pause(&self) {
        self.process.pause();
    }

    /// Lets a paused server go on, with its data.
    #[cfg(unix)]
    pub fn resume(&self) {
        self.process.resume();
    }

    /// The part of a URL between the scheme and the host.
    pub(crate) fn credentials(&self) -> String {
        self.password.as_ref().map_or_else(String::new, |password| {
            let escaped = password.bytes().map(|byte| match byte {
                _ if byte.is_ascii_alphanumeric() => char::from(byte).to_string(),
                _ => format!("%{byte:02X}"),
            });
            format!(":{}@", escaped.collect::<String>())
        })
    }

    pub(crate) fn reports(&self, words: &[&str], text: &str) -> bool {
        self.try_query::<String>(words).is_ok_and(|report| report.contains(text))
    }

    pub(crate) fn password(&self) -> Option<&str> {
        self.password.as_deref()
    }
}
