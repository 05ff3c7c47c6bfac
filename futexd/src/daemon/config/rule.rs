//! A rule of the daemon, and how it is matched against a process.

use std::cell::{LazyCell, RefCell};
use std::collections::HashMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use glob::Pattern;
use nix::unistd::User;

use crate::daemon::process::Process;
use crate::policy::{Goal, Policy};

/// The limit on the user names that are cached.
const MAX_USERS: usize = 4096;
/// How long a failed look-up of a user's name is remembered.
const RETRY_INTERVAL: Duration = Duration::from_secs(60);

/// A property of a process that a rule can match on. The fields are ordered by cost, the cheapest first.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Field {
    Comm,
    User,
    Exe,
    Cgroup,
}

impl Field {
    pub const ALL: [Self; 4] = [Self::Comm, Self::User, Self::Exe, Self::Cgroup];

    /// Returns the field's key in the rules file.
    pub fn key(self) -> &'static str {
        match self {
            Self::Comm => "comm",
            Self::User => "user",
            Self::Exe => "exe",
            Self::Cgroup => "cgroup",
        }
    }
}

/// A policy, and the conditions under which a process gets it.
#[derive(Debug, PartialEq, Eq)]
pub struct Rule {
    /// The rule matches a process if every field matches one of its patterns.
    pub conditions: Vec<(Field, Vec<Pattern>)>,
    pub policy: Policy,
    pub goal: Goal,
}

/// A cache of user names by user ID, because a directory service may be slow. The service may also be down,
/// so a name that was not found is looked up again after [`RETRY_INTERVAL`].
#[derive(Debug, Default)]
pub struct Users(RefCell<HashMap<u32, (Option<String>, Instant)>>);

impl Users {
    fn name(&self, uid: u32) -> Option<String> {
        let mut names = self.0.borrow_mut();
        if names.len() > MAX_USERS {
            names.clear();
        }
        if names
            .get(&uid)
            .is_some_and(|(name, looked_up_at)| name.is_none() && looked_up_at.elapsed() > RETRY_INTERVAL)
        {
            names.remove(&uid);
        }
        let look_up = || (User::from_uid(uid.into()).ok().flatten().map(|user| user.name), Instant::now());
        names.entry(uid).or_insert_with(look_up).0.clone()
    }
}

impl Rule {
    /// Returns whether the rule depends on a process's cgroup.
    pub fn names_cgroup(&self) -> bool {
        self.conditions.iter().any(|(field, _)| *field == Field::Cgroup)
    }

    /// Returns the index of the first of `rules` that matches `process`.
    pub fn first_match(rules: &[Self], process: &Process, users: &Users) -> Option<usize> {
        let exe = LazyCell::<Option<PathBuf>, _>::new(|| process.exe());
        let cgroup = LazyCell::<Option<PathBuf>, _>::new(|| process.cgroup());
        let matches = |field: Field, pattern: &Pattern| {
            let has_path = |path: &Path| pattern.matches(&path.to_string_lossy());
            match field {
                Field::Comm => pattern.matches(&process.comm),
                Field::User => {
                    pattern.matches(&process.uid().to_string())
                        || users.name(process.uid()).is_some_and(|name| pattern.matches(&name))
                }
                Field::Exe => exe.as_deref().is_some_and(has_path),
                Field::Cgroup => cgroup.as_deref().is_some_and(|cgroup| cgroup.ancestors().any(has_path)),
            }
        };
        rules.iter().position(|rule| {
            rule.conditions
                .iter()
                .all(|(field, patterns)| patterns.iter().any(|pattern| matches(*field, pattern)))
        })
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let describe = |(field, patterns): &(Field, Vec<Pattern>)| {
            let patterns: Vec<String> =
                patterns.iter().map(|pattern| format!("{:?}", pattern.as_str())).collect();
            format!("{} is {}", field.key(), patterns.join(" or "))
        };
        let goal = if self.goal == Goal::default() { String::new() } else { format!(" for {}", self.goal) };
        write!(
            f,
            "{}{goal} if {}",
            self.policy,
            self.conditions.iter().map(describe).collect::<Vec<_>>().join(" and ")
        )
    }
}
