use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::Command;

use tempfile::TempDir;

use crate::port::Port;
use crate::process::{self, PATIENCE, Process};

/// A running `memcached`.
#[derive(Debug)]
pub struct Memcached {
    process: Process,
    port: Port,
}

impl Memcached {
    /// Starts a server with 64 MiB of memory and items of up to 1 MiB.
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    /// Starts a server with further arguments, such as `["-m", "2", "-M"]` for a small one that
    /// refuses to evict.
    pub fn start_with(arguments: &[&str]) -> Self {
        Self::start_in(process::directory(), arguments)
    }

    /// Starts a server that serves only `user` with `password`.
    pub fn start_with_password(user: &str, password: &str) -> Self {
        let directory = readable_directory();
        let users = format!("{user}:{password}\n");
        fs::write(directory.path().join("users"), users).expect("a file of users");
        Self::start_in(directory, &["-Y", "users"])
    }

    /// Starts a server that speaks only TLS, and returns it with its authority's certificate.
    #[cfg(feature = "tls")]
    pub fn start_with_tls() -> (Self, String) {
        let directory = readable_directory();
        let root = crate::tls::issue(directory.path(), "127.0.0.1").expect("certificates");
        let files = "ssl_chain_cert=server.crt,ssl_key=server.key";
        (Self::start_in(directory, &["-Z", "-o", files]), root)
    }

    fn start_in(directory: TempDir, arguments: &[&str]) -> Self {
        let port = Port::reserve();
        let mut command = Command::new("memcached");
        // memcached insists on `-u` when it is run as root, and ignores it otherwise.
        command.args(["-l", "127.0.0.1", "-U", "0", "-t", "2", "-u", "nobody", "-p"]);
        command.arg(port.to_string()).args(arguments);
        Self { process: Process::start(command, port.address(), directory), port }
    }

    /// One of the numbers that `stats` reports, such as `curr_items`.
    pub fn stat(&self, name: &str) -> u64 {
        let (stats, prefix) = (self.query("stats\r\n"), format!("STAT {name} "));
        let stats = String::from_utf8_lossy(&stats);
        let value = stats.lines().find_map(|line| line.strip_prefix(&prefix)?.parse().ok());
        value.expect("memcached reports it")
    }

    /// The `host:port` for clients.
    pub fn address(&self) -> String {
        self.port.address()
    }

    /// Sends `commands`, each with its line ending, on a new connection and returns the replies.
    pub fn query(&self, commands: impl AsRef<[u8]>) -> Vec<u8> {
        let mut stream = TcpStream::connect(self.address()).expect("memcached is running");
        stream.set_read_timeout(Some(PATIENCE)).expect("a timeout");
        stream.write_all(&[commands.as_ref(), b"mn\r\n"].concat()).expect("memcached reads");
        let (mut reader, mut replies) = (BufReader::new(stream), Vec::new());
        while !replies.ends_with(b"MN\r\n") {
            let read = reader.read_until(b'\n', &mut replies).expect("memcached answers");
            assert!(read > 0, "memcached closed the connection");
        }
        replies.truncate(replies.len() - 4);
        replies
    }

    /// Kills the server.
    pub fn stop(&mut self) {
        self.process.stop();
    }

    /// Kills the server if it is running, and starts it again, empty, on the same port.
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
}

/// A directory that the server can still read once it has become `nobody`.
fn readable_directory() -> TempDir {
    let directory = process::directory();
    #[cfg(unix)]
    fs::set_permissions(directory.path(), std::os::unix::fs::PermissionsExt::from_mode(0o755))
        .expect("the directory is this process's");
    directory
}
