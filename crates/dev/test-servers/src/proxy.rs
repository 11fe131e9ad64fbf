use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, mpsc};
use std::thread;
use std::time::{Duration, Instant};

const REDIS_PING: &[u8] = b"*1\r\n$4\r\nPING\r\n";

/// A TCP relay in front of one server, which can fail as a network does.
///
/// It runs on threads of its own, so it goes on while a test's runtime is blocked.
#[derive(Debug)]
pub struct Proxy {
    address: SocketAddr,
    shared: Arc<Shared>,
}

#[derive(Debug, Default)]
struct Shared {
    /// How long each reply is on its way.
    delay: Duration,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Debug, Default)]
struct State {
    mode: Mode,
    links: HashMap<usize, Link>,
    round_trips: usize,
    upstream: String,
    /// Of requests and of replies.
    lanes: [Lane; 2],
    bytes_per_second: Option<u64>,
}

/// One direction of the network, which all connections share.
#[derive(Debug, Default)]
struct Lane {
    bytes: u64,
    busy_until: Option<Instant>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Mode {
    #[default]
    Relay,
    HoldReplies,
    BlackHole,
    Closed,
}

/// One client's connection, and the proxy's own to the server for it.
#[derive(Debug)]
struct Link {
    sockets: [Arc<TcpStream>; 2],
    silenced: bool,
    awaits_reply: bool,
    holds_reply: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Direction {
    Request,
    Reply,
}

impl Proxy {
    /// Starts relaying to the server at `upstream`, a `host:port`.
    pub fn start(upstream: &str) -> Self {
        Self::start_at_distance(upstream, Duration::ZERO)
    }

    /// As [`start`](Self::start), and makes each round trip longer by `delay`. Traffic overlaps, as
    /// on a long wire.
    pub fn start_at_distance(upstream: &str, delay: Duration) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").expect("a free port");
        let address = listener.local_addr().expect("a bound socket has an address");
        let shared = Arc::new(Shared { delay, ..Shared::default() });
        let proxy = Self { address, shared: Arc::clone(&shared) };
        proxy.redirect(upstream);
        thread::spawn(move || {
            for (id, client) in listener.incoming().enumerate() {
                if shared.lock().mode == Mode::Closed {
                    return;
                }
                // If the server is down, the client sees its connection close.
                let _ = client.and_then(|client| shared.link(id, client));
            }
        });
        proxy
    }

    /// The `host:port` for clients.
    pub fn address(&self) -> String {
        self.address.to_string()
    }

    /// Sends new connections to `upstream`, as a change in DNS does. Open ones stay where they are.
    pub fn redirect(&self, upstream: &str) {
        self.shared.lock().upstream = upstream.to_owned();
    }

    /// Limits the traffic in each direction, over all connections.
    pub fn limit_bandwidth(&self, bytes_per_second: u64) {
        self.shared.lock().bytes_per_second = Some(bytes_per_second);
    }

    /// How many bytes clients have sent so far.
    pub fn request_bytes(&self) -> u64 {
        self.shared.lock().lanes[Direction::Request as usize].bytes
    }

    /// How many bytes the server has sent so far.
    pub fn reply_bytes(&self) -> u64 {
        self.shared.lock().lanes[Direction::Reply as usize].bytes
    }

    /// Closes every open connection. New ones are accepted.
    pub fn cut(&self) {
        self.shared.change(|state| state.links.clear());
    }

    /// Silently drops all traffic on the open connections, and on those made before
    /// [`restore`](Self::restore). They stay open, and stay silent for good.
    pub fn black_hole(&self) {
        self.shared.change(|state| {
            state.mode = Mode::BlackHole;
            state.links.values_mut().for_each(|link| link.silenced = true);
        });
    }

    /// Lets requests reach the server, and keeps what it sends until [`restore`](Self::restore).
    pub fn hold_replies(&self) {
        self.shared.change(|state| state.mode = Mode::HoldReplies);
    }

    /// Holds replies until the next one has waited for `delay`, and then relays again.
    pub fn delay_next_reply(&self, delay: Duration) {
        self.hold_replies();
        let shared = Arc::clone(&self.shared);
        thread::spawn(move || {
            let is_yet_to_come =
                |state: &State| state.mode == Mode::HoldReplies && state.held_replies() == 0;
            while is_yet_to_come(&shared.lock()) {
                thread::sleep(Duration::from_millis(5));
            }
            thread::sleep(delay);
            shared.change(|state| {
                if state.mode == Mode::HoldReplies {
                    state.mode = Mode::Relay;
                }
            });
        });
    }

    /// On how many connections a reply is being held.
    pub fn held_replies(&self) -> usize {
        self.shared.lock().held_replies()
    }

    /// Delivers the held replies, and relays new connections again.
    pub fn restore(&self) {
        self.shared.change(|state| state.mode = Mode::Relay);
    }

    /// How many times so far a client has begun to send with no reply outstanding. A pipeline
    /// counts once, and a lone Redis `PING` not at all.
    pub fn round_trips(&self) -> usize {
        self.shared.lock().round_trips
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.shared.change(|state| *state = State { mode: Mode::Closed, ..State::default() });
        // Wakes the thread that accepts, so that it ends.
        let _ = TcpStream::connect(self.address);
    }
}

impl State {
    fn held_replies(&self) -> usize {
        self.links.values().filter(|link| link.holds_reply).count()
    }
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("the proxy does not panic")
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.lock());
        self.changed.notify_all();
    }

    fn link(self: &Arc<Self>, id: usize, client: TcpStream) -> io::Result<()> {
        let upstream = self.lock().upstream.clone();
        let [client, server] = [client, TcpStream::connect(upstream)?].map(Arc::new);
        client.set_nodelay(true)?;
        server.set_nodelay(true)?;
        let sockets = [Arc::clone(&client), Arc::clone(&server)];
        self.change(|state| {
            let silenced = state.mode == Mode::BlackHole;
            let link = Link { sockets, silenced, awaits_reply: false, holds_reply: false };
            state.links.insert(id, link);
        });
        for (direction, from, to) in
            [(Direction::Request, &client, &server), (Direction::Reply, &server, &client)]
        {
            let (shared, from, to) = (Arc::clone(self), Arc::clone(from), Arc::clone(to));
            thread::spawn(move || shared.relay(id, direction, &from, &to));
        }
        Ok(())
    }

    fn relay(&self, id: usize, direction: Direction, mut from: &TcpStream, mut to: &TcpStream) {
        let mut pass_on = |chunk: &[u8]| {
            self.carry(direction, chunk.len() as u64);
            !self.admit(id, direction, chunk) || to.write_all(chunk).is_ok()
        };
        let mut buffer = vec![0; 64 * 1024];
        if direction == Direction::Request || self.delay.is_zero() {
            while let Ok(len @ 1..) = from.read(&mut buffer)
                && pass_on(&buffer[..len])
            {}
        } else {
            let (wire, arrivals) = mpsc::channel::<(Instant, Vec<u8>)>();
            thread::scope(|scope| {
                scope.spawn(move || {
                    arrivals.into_iter().all(|(due, chunk)| {
                        thread::sleep(due.saturating_duration_since(Instant::now()));
                        pass_on(&chunk)
                    })
                });
                while let Ok(len @ 1..) = from.read(&mut buffer)
                    && wire.send((Instant::now() + self.delay, buffer[..len].to_vec())).is_ok()
                {
                }
                drop(wire);
            });
        }
        self.change(|state| {
            // A black hole hides the server's end from the client, like everything else.
            let hidden = state.links.get(&id).is_some_and(|link| link.silenced);
            if direction == Direction::Request || !hidden {
                state.links.remove(&id);
            }
        });
    }

    /// Counts the bytes, and waits for as long as they take.
    fn carry(&self, direction: Direction, bytes: u64) {
        let mut state = self.lock();
        let (rate, lane) = (state.bytes_per_second, &mut state.lanes[direction as usize]);
        lane.bytes += bytes;
        let Some(rate) = rate else { return };
        // A sleep that overshoots by less than this is made up for.
        let earliest = Instant::now() - Duration::from_millis(5);
        let start = lane.busy_until.map_or(earliest, |busy| busy.max(earliest));
        let due =
            *lane.busy_until.insert(start + Duration::from_secs_f64(bytes as f64 / rate as f64));
        drop(state);
        thread::sleep(due.saturating_duration_since(Instant::now()));
    }

    /// Waits while the chunk is held, and tells whether to pass it on.
    fn admit(&self, id: usize, direction: Direction, chunk: &[u8]) -> bool {
        let mut guard = self.lock();
        loop {
            let state = &mut *guard;
            let Some(link) = state.links.get_mut(&id) else { return false };
            match direction {
                Direction::Request if link.awaits_reply || chunk == REDIS_PING => {}
                Direction::Request => {
                    link.awaits_reply = true;
                    state.round_trips += 1;
                }
                Direction::Reply if state.mode == Mode::HoldReplies => {
                    link.holds_reply = true;
                    guard = self.changed.wait(guard).expect("the proxy does not panic");
                    continue;
                }
                Direction::Reply => (link.awaits_reply, link.holds_reply) = (false, false),
            }
            return !link.silenced;
        }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        for socket in &self.sockets {
            // This fails only if the other end has closed already.
            let _ = socket.shutdown(Shutdown::Both);
        }
    }
}
