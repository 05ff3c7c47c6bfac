//! Formats a profile as folded stacks for flame graph tools: `process;lock;outermost;...;innermost
//! nanoseconds`.

use std::collections::BTreeMap;

use futexd_probes::profile::Profile;

/// Returns a line for each stack of the waiters, or with `holders` of the holders. `idle` includes idle
/// waits.
pub fn lines(profile: &Profile, holders: bool, idle: bool) -> impl Iterator<Item = String> + use<> {
    let mut times: BTreeMap<String, u64> = BTreeMap::new();
    for (lock, stack) in super::weighted_stacks(profile, holders, idle) {
        let names = [&lock.process, &lock.name]
            .into_iter()
            .chain(stack.frames.iter().rev().map(|frame| &frame.function));
        // The format has no escape for its separator, which Rust's array types contain.
        let path: Vec<String> = names.map(|name| name.replace(';', ":")).collect();
        let time = times.entry(path.join(";")).or_default();
        *time = time.saturating_add(stack.wait_ns);
    }
    times.into_iter().map(|(path, time)| format!("{path} {time}"))
}
