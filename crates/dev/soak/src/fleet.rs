//! The servers and the workers, and what can be done to them.

use std::fs::{self, File};
use std::ops::Range;
use std::path::PathBuf;
use std::process::Command;
use std::thread;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use larder_checker::{Fault, History, ProcessId, Run, Time};
use larder_test_servers::Proxy;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;

use crate::child::Child;
use crate::fault::SLOTS;
use crate::history::{self, now};
use crate::placement::Placement;
use crate::plan::Plan;
use crate::server::{Server, ServerKind};
use crate::terms::{LONGEST_CALL, heap, terms};
use crate::workload::TRUST_IN_OUTAGE;

pub(crate) struct Fleet {
    /// Every worker so far, indexed by [`ProcessId`].
    processes: Vec<Process>,
    /// Which process is in each slot.
    in_slot: [ProcessId; SLOTS],
    /// One for each slot, or none.
    proxies: Vec<Proxy>,
    kind: ServerKind,
    servers: Vec<Server>,
    /// How many items each server was last filled with.
    fillers: Vec<usize>,
    /// Those that have ended.
    faults: Vec<(Fault, Range<Time>)>,
    directory: TempDir,
    seeds: SmallRng,
    plan: Plan,
}

struct Process {
    child: Child,
    file: PathBuf,
    history: History,
}

impl Fleet {
    pub(crate) fn start(kind: ServerKind, plan: Plan) -> Result<Self> {
        let servers: Vec<_> = (0..kind.servers()).map(|_| Server::start(kind)).collect();
        let proxies = if kind.has_proxies() { SLOTS } else { 0 };
        let mut fleet = Self {
            processes: Vec::new(),
            in_slot: [0; SLOTS],
            proxies: (0..proxies).map(|_| Proxy::start(&servers[0].address())).collect(),
            kind,
            fillers: vec![0; servers.len()],
            servers,
            faults: Vec::new(),
            directory: TempDir::with_prefix("larder-soak-")?,
            seeds: SmallRng::seed_from_u64(plan.seed),
            plan,
        };
        (0..SLOTS).try_for_each(|slot| fleet.start_worker(slot))?;
        Ok(fleet)
    }

    fn addresses(&self) -> Vec<String> {
        self.servers.iter().map(Server::address).collect()
    }

    /// The slots have the four combinations of two settings.
    fn start_worker(&mut self, slot: usize) -> Result<()> {
        let (id, always_asks, trusts) = (self.processes.len(), slot % 2 == 1, slot >= 2);
        let file = self.directory.path().join(id.to_string());
        // It is made here because the worker may be killed before it gets that far.
        File::create(&file)?;
        let address =
            self.proxies.get(slot).map_or_else(|| self.addresses().join(","), Proxy::address);
        let sabotage = self.plan.sabotage.filter(|_| slot == 0);
        let child = Child::spawn(
            Command::new(&self.plan.program)
                .args(["worker", self.kind.name(), &address])
                .args([id.to_string(), self.seeds.random::<u64>().to_string()])
                .arg(self.plan.callers.to_string())
                .arg(&file)
                .args(always_asks.then_some("--always-asks"))
                .args(trusts.then_some("--trusts-in-outage"))
                .args(sabotage.map(|sabotage| format!("--sabotage={}", sabotage.name()))),
        )?;
        let trust_in_outage = if trusts { TRUST_IN_OUTAGE } else { Duration::ZERO };
        let local_ttl = always_asks.then_some(Duration::ZERO);
        let history = History { slot, trust_in_outage, local_ttl, ..History::default() };
        self.processes.push(Process { child, file, history });
        self.in_slot[slot] = id;
        Ok(())
    }

    fn worker(&mut self, slot: usize) -> &mut Process {
        &mut self.processes[self.in_slot[slot]]
    }

    pub(crate) fn begin_fault(&mut self, fault: Fault) -> Result<()> {
        match fault {
            Fault::KillWorker(slot) => self.worker(slot).kill(),
            Fault::PauseWorker(slot) => self.worker(slot).child.pause()?,
            Fault::Cut(slot) => self.proxies[slot].cut(),
            Fault::BlackHole(slot) => self.proxies[slot].black_hole(),
            Fault::HoldReplies(slot) => self.proxies[slot].hold_replies(),
            Fault::RestartServer(server) | Fault::StopServer(server) => self.servers[server].stop(),
            Fault::PauseServer(server) => self.servers[server].pause(),
            Fault::FillServer(server) => self.fillers[server] = self.servers[server].fill(),
            Fault::Burst => {
                let mut live =
                    self.processes.iter().filter(|process| process.history.died.is_none());
                live.try_for_each(|process| process.child.tell("burst"))?;
            }
            _ => bail!("only the simulator has this fault: {}", fault.name()),
        }
        Ok(())
    }

    pub(crate) fn end_fault(&mut self, fault: Fault, since: Time) -> Result<()> {
        match fault {
            Fault::KillWorker(slot) => self.start_worker(slot)?,
            Fault::PauseWorker(slot) => {
                self.worker(slot).child.resume()?;
                self.worker(slot).history.pauses.push(since..now());
            }
            Fault::BlackHole(slot) | Fault::HoldReplies(slot) => self.proxies[slot].restore(),
            Fault::RestartServer(server) | Fault::StopServer(server) => {
                self.servers[server].restart()
            }
            Fault::PauseServer(server) => self.servers[server].resume(),
            Fault::FillServer(server) => self.servers[server].make_room(self.fillers[server]),
            _ => {}
        }
        self.faults.push((fault, since..now()));
        Ok(())
    }

    /// How many calls have ended since this was last asked.
    pub(crate) fn progress(&mut self) -> Result<u64> {
        let mut calls = 0;
        for (id, process) in self.processes.iter_mut().enumerate() {
            let has_crashed = process.history.died.is_none() && process.child.has_ended()?;
            ensure!(!has_crashed, "process {id} ended by itself");
            for line in process.child.heard() {
                calls += line.parse::<u64>()?;
            }
        }
        Ok(calls)
    }

    /// Lets the calls that are running end, waiting long enough that any which do not have hung.
    pub(crate) fn finish(mut self) -> Result<Run> {
        (0..SLOTS).try_for_each(|slot| self.worker(slot).child.tell("finish"))?;
        let deadline = now() + LONGEST_CALL + Duration::from_secs(1);
        for slot in 0..SLOTS {
            while !self.worker(slot).child.has_ended()? && now() < deadline {
                thread::sleep(Duration::from_millis(20));
            }
        }
        let end = now();
        self.processes.iter_mut().for_each(|process| process.child.kill());
        let terms = terms(self.kind, Placement(self.addresses()));
        let (mut histories, mut levels) = (Vec::new(), Vec::new());
        for (id, Process { file, mut history, .. }) in self.processes.into_iter().enumerate() {
            let end = history.died.unwrap_or(end);
            levels.extend(heap(id, history::read(&mut history, &fs::read(file)?, end)?));
            histories.push(history);
        }
        self.faults.sort_by_key(|(_, span)| span.start);
        Ok(Run { terms, faults: self.faults, histories, levels, traffic: Vec::new() })
    }
}

impl Process {
    fn kill(&mut self) {
        self.history.died = Some(now());
        self.child.kill();
    }
}
