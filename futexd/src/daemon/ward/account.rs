//! What `futexd status` and the log say about a ward.

use futexd_migrate::Backend;
use futexd_probes::Text;

use super::Ward;
use crate::auto::Remedy;
use crate::control::{Delegation, Entry, Policy, Source};
use crate::daemon::log;
use crate::daemon::migrator::Migrator;
use crate::daemon::orders::Origin;
use crate::daemon::runtime::Runtime;
use crate::daemon::tenancy::Tenancy;

impl Ward {
    pub fn entry(&self, migrator: &Migrator) -> Entry {
        let (source, rule) = match self.order.origin {
            Origin::Rule(number) => (Source::Rule, Some(number)),
            Origin::Set => (Source::Set, None),
            Origin::Command(..) => (Source::Command, None),
        };
        let group = self.placement.as_ref().and_then(|placement| placement.group.as_ref());
        Entry {
            pid: self.process.id.pid,
            comm: self.process.comm.as_str().into(),
            uid: self.process.uid(),
            source,
            rule,
            policy: self.order.policy,
            backend: self.backend(migrator),
            server_cpu: self.tenancy.as_ref().and_then(Tenancy::cpu),
            reason: self.reason(migrator).into(),
            migrate: group.map(|group| migrator.stats(Some(group))).unwrap_or_default(),
            rcl: Delegation { delegated: self.runtime().map_or(0, Runtime::delegated) },
        }
    }

    /// Logs its state, if that has changed. A command speaks for itself.
    pub fn log(&mut self, migrator: &Migrator) {
        if self.order.is_command() {
            return;
        }
        let account: String = format!("{}; {}", self.order.policy, self.reason(migrator));
        if account != self.logged {
            log::routine(format_args!(
                "{} ({}): {account}",
                self.process.id.pid,
                Text::from(&self.process.comm)
            ));
            self.logged = account;
        }
    }

    fn kept(&self) -> Option<Remedy> {
        self.pilot.as_ref().map(|pilot| pilot.kept(self.process.id.pid))
    }

    fn backend(&self, migrator: &Migrator) -> Option<Backend> {
        let is_in_force: bool = self.obstacle.is_none() && migrator.obstacle().is_none();
        match (self.order.policy, self.kept()) {
            (_, Some(Remedy::Gather(_))) => Some(Backend::Affinity),
            (Policy::Migrate, _) | (_, Some(Remedy::Wake)) => is_in_force.then(|| migrator.backend()),
            _ => None,
        }
    }

    fn reason(&self, migrator: &Migrator) -> String {
        if let Some(obstacle) = &self.obstacle {
            return format!("left alone: {obstacle}");
        }
        match (self.order.policy, &self.order.origin, self.kept()) {
            (Policy::None, Origin::Command(pid, _), _) => format!("left to the futexd with PID {pid}"),
            (Policy::None, ..) => "left alone".to_owned(),
            (Policy::Rcl, ..) => match &self.tenancy {
                Some(tenancy) if tenancy.cpu().is_none() => format!("no server core: {}", tenancy.obstacle),
                _ if migrator.is_attached() => "contended sections run on a reserved core".to_owned(),
                _ => "contended sections run on a server core, but no scheduler keeps other tasks off it"
                    .to_owned(),
            },
            (.., Some(Remedy::Alone)) => "it is contended, and no remedy has won a trial".to_owned(),
            (.., Some(remedy)) => format!("a trial favoured {}", remedy.in_words()),
            _ if self.placement.is_none() => "left alone while it is not contended".to_owned(),
            _ => match migrator.obstacle() {
                Some(obstacle) => format!("waiting: {obstacle}"),
                None => "a lock's waiters are woken where its data is".to_owned(),
            },
        }
    }
}
