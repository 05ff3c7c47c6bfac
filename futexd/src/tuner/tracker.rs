//! Follows the processes and threads of a target as they come and go, from outside and without privileges.
//!
//! The kernel hands out process and thread IDs in ascending order, and `/proc/loadavg` ends with the latest. So one
//! read tells whether any task has started anywhere, and only the new IDs have to be looked at.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use futexd_os::cgroup;
use futexd_os::process::{children, is_thread_of, threads};

use super::proc_file::{self, Status};

/// The environment variable that holds the tuner's process ID. It identifies a descendant whose parent has ended.
pub const TUNER_VAR: &str = "FUTEXD_TUNER";

/// With more new IDs than this, it is quicker to list the target's tasks anew.
const MAX_NEW_IDS: u32 = 1024;
/// How often the target's tasks are listed where new IDs do not tell enough.
const LIST_INTERVAL: Duration = Duration::from_millis(200);
/// How many processes each update checks for having ended.
const LIVENESS_CHECKS: usize = 8;
/// The most ancestors that are followed, in case IDs are reused meanwhile and form a loop.
const MAX_ANCESTORS: usize = 256;

/// The processes that a tuner works on.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Target {
    /// These processes and their descendants. An orphan counts too if its [`TUNER_VAR`] is `marker`.
    Trees { roots: Vec<u32>, marker: Option<u32> },
    /// The processes in and below a cgroup v2 folder.
    Cgroup(PathBuf),
    /// One process. Its descendants are followed only because they may inherit something from it.
    Process(u32),
}

/// A thread that has been seen for the first time.
#[derive(Debug, Clone, Copy)]
pub struct NewThread {
    pub pid: u32,
    pub tid: u32,
    /// The process that started the thread: its own, or the parent. It is unknown for an orphan.
    pub creator: Option<u32>,
}

/// The known threads of each process of a [`Target`].
pub struct Tracker {
    target: Target,
    processes: BTreeMap<u32, BTreeSet<u32>>,
    loadavg: Option<File>,
    latest_id: Option<u32>,
    /// New IDs that `/proc` did not show yet. They get one more look, since their task may have been starting.
    unseen_ids: Vec<u32>,
    /// The processes that could adopt an orphan of the target, which are the tuner's own ancestors.
    adopters: Option<Vec<u32>>,
    listed_at: Instant,
    /// The process after which the next check for ended ones starts.
    checked: u32,
}

impl Tracker {
    pub fn new(target: Target) -> Self {
        Self {
            target,
            processes: BTreeMap::new(),
            loadavg: File::open("/proc/loadavg").ok(),
            latest_id: None,
            unseen_ids: Vec::new(),
            adopters: None,
            listed_at: Instant::now(),
            checked: 0,
        }
    }

    /// Whether process `pid` is to be tuned, and not merely followed.
    pub fn is_target(&self, pid: u32) -> bool {
        !matches!(self.target, Target::Process(only) if only != pid)
    }

    /// The threads of process `pid`, or `None` once it has ended.
    pub fn threads_of(&self, pid: u32) -> Option<&BTreeSet<u32>> {
        self.processes.get(&pid)
    }

    /// Takes note that a thread has ended.
    pub fn remove_thread(&mut self, pid: u32, tid: u32) {
        self.processes.get_mut(&pid).map(|threads| threads.remove(&tid));
    }

    /// The processes that are still running, but for `except`.
    pub fn running(&self, except: u32) -> Vec<u32> {
        let is_running =
            |pid: &u32| threads(*pid).len() > 1 || Status::of(*pid).is_some_and(|status| !status.is_zombie);
        self.processes.keys().copied().filter(|pid| *pid != except).filter(is_running).collect()
    }

    /// Returns the threads that have started since the last call, each after the thread that started it.
    pub fn update(&mut self) -> Vec<NewThread> {
        let mut found = Vec::new();
        let latest = self.loadavg.as_ref().and_then(proc_file::last_number).filter(|id| *id != 0);
        let is_first = self.latest_id.is_none();
        let before = std::mem::replace(&mut self.latest_id, latest.or(Some(0)));
        // A new command's descendants all have higher IDs than it has.
        let before = before.or_else(|| self.new_command());
        let new_ids =
            before.zip(latest).filter(|(before, latest)| (*before..=before + MAX_NEW_IDS).contains(latest));
        let needs_lists = latest.is_none() || matches!(self.target, Target::Cgroup(_));
        if is_first
            || new_ids.is_none() && latest.is_some()
            || needs_lists && self.listed_at.elapsed() > LIST_INTERVAL
        {
            self.list(is_first, &mut found);
        }
        for id in std::mem::take(&mut self.unseen_ids) {
            self.examine(id, &mut found);
        }
        for id in new_ids.into_iter().flat_map(|(before, latest)| before + 1..=latest) {
            if !self.examine(id, &mut found) {
                self.unseen_ids.push(id);
            }
        }
        self.remove_ended();
        found
    }

    /// The ID of the command that `futexd run` has just started, if that is the target.
    fn new_command(&self) -> Option<u32> {
        match &self.target {
            Target::Trees { roots, marker: Some(_) } => roots.iter().copied().max(),
            _ => None,
        }
    }

    /// Finds the target's tasks in the lists that `/proc` and the cgroup file system keep.
    fn list(&mut self, is_first: bool, found: &mut Vec<NewThread>) {
        let roots = match &self.target {
            Target::Cgroup(folder) => {
                let members = cgroup::processes(folder);
                self.processes.retain(|pid, _| members.contains(pid));
                members.into_iter().collect()
            }
            _ if !is_first => self.processes.keys().copied().collect(),
            Target::Trees { roots, .. } => roots.clone(),
            Target::Process(pid) => vec![*pid],
        };
        let mut pending: Vec<(u32, u32)> = roots.into_iter().map(|pid| (pid, pid)).collect();
        while let Some((pid, creator)) = pending.pop() {
            threads(pid).into_iter().for_each(|tid| self.add(pid, tid, Some(creator), found));
            if !matches!(self.target, Target::Cgroup(_)) {
                let new_children =
                    children(pid).into_iter().filter(|child| !self.processes.contains_key(child));
                pending.extend(new_children.map(|child| (child, pid)));
            }
        }
        self.listed_at = Instant::now();
    }

    /// Adds task `id` if it belongs to the target. Returns whether the task exists.
    fn examine(&mut self, id: u32, found: &mut Vec<NewThread>) -> bool {
        let Some(Status { pid, parent, .. }) = Status::of(id) else { return false };
        if pid != id {
            if self.processes.contains_key(&pid) {
                self.add(pid, id, Some(pid), found);
            }
        } else if self.processes.contains_key(&parent) {
            self.add(pid, id, Some(parent), found);
        } else if self.is_orphan_of_target(pid, parent) {
            self.add(pid, id, None, found);
        } else if !found.iter().any(|new| new.pid == pid) {
            // The ID has been reused, if the target had a process with it.
            self.processes.remove(&pid);
        }
        true
    }

    fn is_orphan_of_target(&mut self, pid: u32, parent: u32) -> bool {
        let Target::Trees { marker: Some(marker), .. } = self.target else { return false };
        let parent_of =
            |pid: &u32| Status::of(*pid).map(|status| status.parent).filter(|parent| *parent != 0);
        let ancestors =
            || std::iter::successors(parent_of(&std::process::id()), parent_of).take(MAX_ANCESTORS);
        self.adopters.get_or_insert_with(|| ancestors().collect()).contains(&parent)
            && tuner_of(pid) == Some(marker)
    }

    /// The tuner's own process is never added, although it can descend from the target. It would wait for itself to end.
    fn add(&mut self, pid: u32, tid: u32, creator: Option<u32>, found: &mut Vec<NewThread>) {
        if pid != std::process::id() && self.processes.entry(pid).or_default().insert(tid) {
            found.push(NewThread { pid, tid, creator });
        }
    }

    /// Checks the next few processes, so that an update costs the same however many there are.
    fn remove_ended(&mut self) {
        let in_turn = self.processes.range(self.checked + 1..).chain(self.processes.range(..=self.checked));
        for pid in Vec::from_iter(in_turn.map(|(pid, _)| *pid).take(LIVENESS_CHECKS)) {
            self.checked = pid;
            if !is_thread_of(pid, pid) {
                self.processes.remove(&pid);
            }
        }
    }
}

/// The tuner that process `pid` was started under, according to its [`TUNER_VAR`].
pub fn tuner_of(pid: u32) -> Option<u32> {
    let environment = std::fs::read(format!("/proc/{pid}/environ")).ok()?;
    let mut variables = environment.split(|byte| *byte == 0);
    let value =
        variables.find_map(|variable| variable.strip_prefix(TUNER_VAR.as_bytes())?.strip_prefix(b"="))?;
    str::from_utf8(value).ok()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};
    use std::process::{Command, Stdio};

    use super::*;

    #[test]
    fn a_tuner_does_not_follow_itself() {
        let parent = std::os::unix::process::parent_id();
        let mut tracker = Tracker::new(Target::Trees { roots: vec![parent], marker: None });
        tracker.update();
        let running = tracker.running(0);
        assert!(running.contains(&parent) && !running.contains(&std::process::id()), "{running:?}");
    }

    #[test]
    fn an_orphan_is_found_by_its_environment_and_a_stranger_is_not() {
        let start = |marker: &str| {
            // The inner shell prints the ID of a `cat` that outlives it. All end when their input is closed.
            let mut command = Command::new("sh");
            command.args(["-c", "exec 3<&0; sh -c 'cat <&3 & echo $!'; echo; cat"]).env(TUNER_VAR, marker);
            let mut shell = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
            let lines: Vec<String> =
                BufReader::new(shell.stdout.as_mut().unwrap()).lines().take(2).map(Result::unwrap).collect();
            (shell, lines[0].parse::<u32>().unwrap())
        };
        let ((mut ours, orphan), (mut other, stranger)) = (start("7"), start("8"));
        let mut tracker = Tracker::new(Target::Trees { roots: vec![ours.id()], marker: Some(7) });
        // A process that is in the middle of `exec` has no environment.
        while tuner_of(orphan).is_none() || std::fs::read(format!("/proc/{orphan}/comm")).unwrap() != b"cat\n"
        {
        }
        tracker.update();
        let known = [ours.id(), orphan, other.id(), stranger].map(|pid| tracker.threads_of(pid).is_some());
        assert_eq!(known, [true, true, false, false]);
        assert!(ours.wait().unwrap().success() && other.wait().unwrap().success());
    }
}
