//! What can go wrong.

/// The number is that of a worker's slot, or of a server. A worker that ends leaves its slot to a
/// new process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// It ends with no warning.
    KillWorker(usize),
    /// It calls `drain`, and ends.
    DrainWorker(usize),
    /// None of its code runs.
    PauseWorker(usize),
    /// Its connections break.
    Cut(usize),
    /// Its connections carry nothing.
    BlackHole(usize),
    /// Its calls arrive, and their replies wait.
    HoldReplies(usize),
    /// Its subscription carries nothing, while its calls work.
    LoseBroadcasts(usize),
    /// It comes back empty, after a moment.
    RestartServer(usize),
    /// It comes back empty, after a long time.
    StopServer(usize),
    /// It keeps its connections, and answers later.
    PauseServer(usize),
    /// It refuses what needs room.
    FillServer(usize),
    /// It drops items at random.
    Evict(usize),
    /// It refuses every call.
    RefuseAll(usize),
    /// It refuses every write.
    RefuseWrites(usize),
    /// It is replaced by a replica that lacks its last writes.
    Failover(usize),
    /// Every worker asks for many keys at once, which excuses nothing.
    Burst,
}

/// What a fault happens to. Each has one fault at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs)]
pub enum Target {
    Worker(usize),
    Server(usize),
    Fleet,
}

impl Fault {
    /// What it happens to.
    pub fn target(self) -> Target {
        match self {
            Self::KillWorker(slot)
            | Self::DrainWorker(slot)
            | Self::PauseWorker(slot)
            | Self::Cut(slot)
            | Self::BlackHole(slot)
            | Self::HoldReplies(slot)
            | Self::LoseBroadcasts(slot) => Target::Worker(slot),
            Self::RestartServer(server)
            | Self::StopServer(server)
            | Self::PauseServer(server)
            | Self::FillServer(server)
            | Self::Evict(server)
            | Self::RefuseAll(server)
            | Self::RefuseWrites(server)
            | Self::Failover(server) => Target::Server(server),
            Self::Burst => Target::Fleet,
        }
    }

    /// Its kind, in a report.
    pub fn name(self) -> &'static str {
        match self {
            Self::KillWorker(_) => "worker killed",
            Self::DrainWorker(_) => "worker drained",
            Self::PauseWorker(_) => "worker paused",
            Self::Cut(_) => "connections cut",
            Self::BlackHole(_) => "black hole",
            Self::HoldReplies(_) => "replies held",
            Self::LoseBroadcasts(_) => "broadcasts lost",
            Self::RestartServer(_) => "server restarted",
            Self::StopServer(_) => "server dead",
            Self::PauseServer(_) => "server paused",
            Self::FillServer(_) => "server full",
            Self::Evict(_) => "server evicting",
            Self::RefuseAll(_) => "server busy",
            Self::RefuseWrites(_) => "server read-only",
            Self::Failover(_) => "failover",
            Self::Burst => "burst",
        }
    }

    /// Whether another server comes, which may lack what this one had.
    pub(crate) fn replaces_a_server(self) -> bool {
        matches!(self, Self::RestartServer(_) | Self::StopServer(_) | Self::Failover(_))
    }

    /// Whether the store may be unable to vouch for a copy, as one is that will not take it.
    pub(crate) fn keeps_from_vouching(self) -> bool {
        self.cuts_off() || matches!(self, Self::FillServer(_) | Self::RefuseWrites(_))
    }

    /// Whether those whom it affects cannot even read the store.
    pub(crate) fn cuts_off(self) -> bool {
        !matches!(
            self,
            Self::LoseBroadcasts(_) | Self::FillServer(_) | Self::Evict(_) | Self::RefuseWrites(_)
        )
    }
}
