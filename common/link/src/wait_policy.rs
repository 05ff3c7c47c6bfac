//! What a thread does before it sleeps. This comes on top of its [`LockPolicy`](crate::LockPolicy), which only covers
//! mutexes, and an interposer of revision 0 ignores it.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

/// How the interposer has a thread wait.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[repr(u8)]
#[non_exhaustive]
pub enum WaitPolicy {
    /// The thread sleeps at once, as it would without the interposer.
    #[default]
    None,
    /// The thread polls for a while before it sleeps, in every kind of wait.
    Spin,
    /// Only a few threads compete for a mutex or a read-write lock at a time, and the others sleep.
    Restrict,
}

impl WaitPolicy {
    const ACTIVE: [Self; 2] = [Self::Spin, Self::Restrict];

    /// The policy's word in the list of [`Settings`](crate::Settings).
    pub fn word(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Spin => "spin",
            Self::Restrict => "restrict",
        }
    }

    /// Finds the policy in that list, without allocating.
    pub fn parse(list: &str) -> Self {
        let is_listed =
            |policy: &Self| list.split(',').any(|word| word.trim().eq_ignore_ascii_case(policy.word()));
        Self::ACTIVE.into_iter().find(is_listed).unwrap_or_default()
    }
}

/// A [`WaitPolicy`] in shared memory. Every policy is correct at any moment, so it needs no ordering.
#[derive(Debug)]
#[repr(transparent)]
pub struct SharedWaitPolicy(AtomicU8);

impl SharedWaitPolicy {
    /// The policy. An unknown value counts as none.
    #[inline]
    pub fn get(&self) -> WaitPolicy {
        let value = self.0.load(Relaxed);
        WaitPolicy::ACTIVE.into_iter().find(|policy| *policy as u8 == value).unwrap_or_default()
    }

    /// Sets the policy. This writes only for a change, since a thread reads the cache line all the time.
    pub fn set(&self, policy: WaitPolicy) {
        if self.get() != policy {
            self.0.store(policy as u8, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_policy_is_found_among_the_other_settings() {
        let parsed = ["mutexee, Spin", "restrict,profile", "mutexee,spinning"].map(WaitPolicy::parse);
        assert_eq!(parsed, [WaitPolicy::Spin, WaitPolicy::Restrict, WaitPolicy::None]);
    }
}
