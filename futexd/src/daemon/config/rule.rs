//! Whether a rule matches a process.

use std::cell::{LazyCell, RefCell};
use std::collections::HashMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use glob::Pattern;
use nix::unistd::User;

use crate::control::Policy;
use crate::daemon::process::Process;

/// The most names of users that are remembered.
const MAX_USERS: usize = 4096;
const RETRY: Duration = Duration::from_secs(60);

/// What a rule can match on, the cheapest first.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Field {
    Comm,
    User,
    Exe,
    Cgroup,
}

impl Field {
    pub const ALL: [Self; 4] = [Self::Comm, Self::User, Self::Exe, Self::Cgroup];

    pub fn key(self) -> &'static str {
        match self {
            Self::Comm => "comm",
            Self::User => "user",
            Self::Exe => "exe",
            Self::Cgroup => "cgroup",
        }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct Rule {
    /// Every field must match one of its patterns.
    pub tests: Vec<(Field, Vec<Pattern>)>,
    pub policy: Policy,
}

/// Users' names. A directory service may be slow, so each is asked for once. It may also be down, so one
/// that was not found is asked for again after [`RETRY`].
#[derive(Debug, Default)]
pub struct Users(RefCell<HashMap<u32, (Option<String>, Instant)>>);

impl Users {
    fn name(&self, uid: u32) -> Option<String> {
        let mut names = self.0.borrow_mut();
        if names.len() > MAX_USERS {
            names.clear();
        }
        if names.get(&uid).is_some_and(|(name, asked_at)| name.is_none() && asked_at.elapsed() > RETRY) {
            names.remove(&uid);
        }
        let ask = || (User::from_uid(uid.into()).ok().flatten().map(|user| user.name), Instant::now());
        names.entry(uid).or_insert_with(ask).0.clone()
    }
}

impl Rule {
    pub fn names_cgroup(&self) -> bool {
        self.tests.iter().any(|(field, _)| *field == Field::Cgroup)
    }

    /// The index of the first of `rules` that matches.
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
            rule.tests.iter().all(|(field, patterns)| patterns.iter().any(|pattern| matches(*field, pattern)))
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
        write!(f, "{} if {}", self.policy, self.tests.iter().map(describe).collect::<Vec<_>>().join(" and "))
    }
}
