//! Parses a rules file into a [`Config`]. An error says where the problem is and how to fix it.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;

use anyhow::Result;
use clap::ValueEnum;
use clap::builder::PossibleValue;
use futexd_toml::{Document, Item};
use futexd_topology::{Mask, Topology};
use glob::Pattern;

use super::rule::{Field, Rule};
use super::{Config, Servers};
use crate::policy::{Goal, Policy};

/// The longest name that the kernel keeps for a process: `TASK_COMM_LEN`, less its terminator.
const COMM_BYTES: usize = 15;
const METRICS_PORT: u16 = 9477;

/// Parses and checks a whole rules file.
pub fn config(document: &Document, machine: &Topology) -> Result<Config> {
    let root = document.parse()?;
    let root = root.table(&["version", "rule", "servers", "metrics"])?;
    root.check_version(1)?;
    let mut config = Config { servers: servers(root.get("servers"), machine)?, ..Config::default() };
    config.metrics = root.get("metrics").map(metrics).transpose()?.flatten();
    for item in root.tables("rule")? {
        let rule = rule(item, &mut config.warnings)?;
        if let Some(index) = config.rules.iter().position(|earlier| earlier.conditions == rule.conditions) {
            config.warnings.push(item.with_location(format!(
                "rule {} matches the same processes, and wins; remove one",
                index + 1
            )));
        }
        config.rules.push(rule);
    }
    Ok(config)
}

fn rule(item: &Item<'_>, warnings: &mut Vec<String>) -> Result<Rule> {
    let table = item.table(&["comm", "exe", "cgroup", "user", "policy", "goal"])?;
    let policy: Policy = choice("policy", table.require("policy", r#"policy = "migrate""#)?)?;
    let goal: Goal = match table.get("goal") {
        Some(item) if policy != Policy::Auto => {
            return item
                .fail(r#"only auto chooses between remedies; remove the goal, or write policy = "auto""#);
        }
        item => item.map_or(Ok(Goal::default()), |item| choice("goal", item))?,
    };
    let mut conditions: Vec<(Field, Vec<Pattern>)> = Vec::new();
    for field in Field::ALL {
        let Some(item) = table.get(field.key()) else { continue };
        let patterns = item.one_or_more()?.iter().map(|item| pattern(field, item, warnings));
        conditions.push((field, patterns.collect::<Result<_>>()?));
    }
    if conditions.is_empty() {
        return item.fail(
            r#"this rule matches on nothing; add comm, exe, cgroup or user, or comm = "*" for every process"#,
        );
    }
    Ok(Rule { conditions, policy, goal })
}

/// Reads the name of a policy or a goal. A rule accepts the same names as the command line.
fn choice<T: ValueEnum + Copy>(kind: &str, item: &Item<'_>) -> Result<T> {
    let named: Vec<(PossibleValue, T)> = T::value_variants()
        .iter()
        .filter_map(|choice| Some((choice.to_possible_value()?, *choice)))
        .collect();
    item.choice(kind, &Vec::from_iter(named.iter().map(|(value, choice)| (value.get_name(), *choice))))
}

/// Reads one glob for `field`, and adds a warning if it is unlikely to match.
fn pattern(field: Field, item: &Item<'_>, warnings: &mut Vec<String>) -> Result<Pattern> {
    let given = if field == Field::User { item.text_or_number()? } else { item.text()?.to_owned() };
    let mut text = match field {
        Field::Cgroup => {
            let name: &str = given.strip_prefix(futexd_os::cgroup::ROOT).unwrap_or(&given).trim_matches('/');
            if name.starts_with('*') { name.to_owned() } else { format!("/{name}") }
        }
        _ => given.clone(),
    };
    // A single star already matches slashes, and `glob` rejects most double stars.
    while text.contains("**") {
        text = text.replace("**", "*");
    }
    if given.is_empty() {
        return item.fail(r#"an empty pattern matches nothing; write "*" to match everything"#);
    }
    warnings.extend(pattern_warning(field, &text).map(|warning| item.with_location(warning)));
    Pattern::new(&text)
        .or_else(|_| item.fail("a bracket in this pattern is not closed; write [[] for a bracket itself"))
}

/// Explains why a valid pattern may never match, if there is a reason.
fn pattern_warning(field: Field, text: &str) -> Option<String> {
    let is_literal = !text.contains(['*', '?', '[']);
    match field {
        _ if text.trim() != text => {
            Some("the space around this pattern must match too; remove it".to_owned())
        }
        Field::Comm if !text.contains('[') && text.replace('*', "").len() > COMM_BYTES => {
            let kept = &text[..text.floor_char_boundary(COMM_BYTES)];
            Some(format!(
                "the kernel keeps only {COMM_BYTES} bytes of a name, so this never matches; write {kept:?}, or use exe"
            ))
        }
        Field::Comm if text.starts_with('/') => Some("comm is a name, not a path; use exe".to_owned()),
        Field::Exe if !text.starts_with(['/', '*']) => {
            Some(format!("exe is a whole path; write \"*/{text}\""))
        }
        Field::Exe if is_literal => {
            let target = Path::new(text).canonicalize().ok().filter(|target| target != Path::new(text))?;
            Some(format!("exe is a path without symbolic links; write {target:?}"))
        }
        Field::User
            if is_literal
                && text.parse::<u32>().is_err()
                && nix::unistd::User::from_name(text) == Ok(None) =>
        {
            Some(format!("there is no user {text:?} so far; check the name"))
        }
        _ => None,
    }
}

/// Reads the optional `[servers]` table.
fn servers(item: Option<&Item<'_>>, machine: &Topology) -> Result<Servers> {
    let Some(item) = item else { return Ok(Servers::new(None, machine)) };
    let table = item.table(&["cpus", "per_user", "idle"])?;
    let mut servers = Servers::new(table.get("cpus").map(|item| cpus(item, machine)).transpose()?, machine);
    if let Some(item) = table.get("per_user") {
        servers.per_user = item.number(0..=servers.cpus.len().saturating_sub(1) as u64)? as usize;
    }
    if let Some(item) = table.get("idle") {
        servers.idle =
            crate::commands::parse_duration(&item.text_or_number()?).or_else(|error| item.fail(error))?;
        if servers.idle.as_secs() == 0 {
            return item.fail("a server cannot be told to be idle so soon; give at least 1s");
        }
    }
    Ok(servers)
}

/// Reads CPU numbers and ranges, from a list or from a text such as "2,6-7".
fn cpus(item: &Item<'_>, machine: &Topology) -> Result<Mask> {
    let mut cpus: Vec<u32> = Vec::new();
    for part in item.zero_or_more() {
        for range in part.text_or_number()?.split([',', ' ']).filter(|range| !range.is_empty()) {
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            match (first.parse::<u32>(), last.parse::<u32>()) {
                (Ok(first), Ok(last)) if first <= last && last < machine.cpu_ids => cpus.extend(first..=last),
                (Ok(first), Ok(last)) if first <= last => {
                    return part
                        .fail(format!("this machine has no CPU {last}; use 0 to {}", machine.cpu_ids - 1));
                }
                _ => {
                    return part
                        .fail(format!("{range:?} is no CPU and no range; write a list such as \"2,6-7\""));
                }
            }
        }
    }
    let cpus: Mask = cpus.into_iter().collect();
    if machine.cpus.iter().all(|cpu| cpus.has(cpu.id)) {
        return item.fail("the pool has every CPU; leave at least one for the other tasks");
    }
    Ok(cpus)
}

/// Reads the `[metrics]` table. Returns the address to listen on, or `None` if metrics are disabled.
fn metrics(item: &Item<'_>) -> Result<Option<SocketAddr>> {
    let table = item.table(&["enabled", "listen"])?;
    let on_loopback = |port: u16| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
    let address = match table.get("listen") {
        Some(item) => {
            let text = item.text_or_number()?;
            let port = text.trim().trim_start_matches("localhost").trim_start_matches(':').parse::<u16>();
            (port.map(on_loopback).or_else(|_| text.trim().parse())).or_else(|_| {
                item.fail(format!(
                    "this is no port and no address; write {METRICS_PORT} or \"127.0.0.1:{METRICS_PORT}\""
                ))
            })?
        }
        None => on_loopback(METRICS_PORT),
    };
    Ok(table.get("enabled").map_or(Ok(true), Item::flag)?.then_some(address))
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &str = include_str!("../../../tests/samples/rules-v1.toml");

    fn parse(text: impl AsRef<[u8]>) -> Result<Config> {
        config(&Document::decode("f", text.as_ref())?, &Topology::flat(&(0..8).collect()))
    }

    #[test]
    fn damaged_rules_are_refused_with_a_location_or_understood() {
        futexd_fuzz::text(SAMPLE.as_bytes(), 3000, |bytes| {
            let parsed = parse(bytes).map(|config| config.to_string());
            parsed.inspect_err(|error| assert!(error.to_string().starts_with("f:"), "{error}")).is_ok()
        });
    }

    #[test]
    fn the_released_sample_means_the_same_however_it_is_saved() {
        let expected = r#"rule 1: none if comm is "backup-*" or "rsync"
rule 2: migrate if comm is "memcached"
rule 3: rcl if user is "root" or "1000" and exe is "/opt/ledger/*"
rule 4: auto if cgroup is "/system.slice/app-*.service"
server cores: [2,6-7]; 2 for each ordinary user; taken back after 5s of idling
metrics: http://127.0.0.1:9100/metrics"#;
        let windows = SAMPLE.replace('\n', "\r\n").replace("migrate", "MiGrate");
        let utf16 =
            |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<u8>>();
        for bytes in [
            SAMPLE.into(),
            format!("\u{feff}{windows}").into(),
            utf16(&format!("\u{feff}{windows}"), u16::to_le_bytes),
            utf16(&format!("\u{feff}{windows}"), u16::to_be_bytes),
            utf16(&windows, u16::to_le_bytes),
            SAMPLE.replace('\n', "\r").into(),
            [b"# caf\xe9\n", SAMPLE.as_bytes()].concat(),
        ] {
            let config = parse(bytes).unwrap();
            assert_eq!((config.to_string().as_str(), config.warnings), (expected, Vec::new()));
        }
    }

    #[test]
    fn an_error_has_its_line_its_column_and_a_suggestion() {
        for (text, location, words) in [
            ("[[rule]]\ncomm = 'a'\npolicy = 'migrat'", "3:10", r#"did you mean "migrate"?"#),
            ("[[rule]]\n  com = 'a'", "2:3", r#"did you mean "comm"?"#),
            ("[[rules]]\ncomm = 'a'", "1:3", r#"did you mean "rule"?"#),
            ("[rule]\ncomm = 'a'", "1:1", "write [[rule]]"),
            ("\n[[rule]]\ncomm = 'a'", "2:1", r#"add policy = "migrate""#),
            ("[[rule]]\npolicy = 'rcl'", "1:1", r#"comm = "*""#),
            ("[[rule]]\npolicy = rcl", "2:10", "quot"),
            ("[[rule]]\ncomm = \u{201c}a\u{201d}", "2:8", "straight quotes"),
            ("[[rule]]\npolicy = 'rcl'\ncomm = ['é', '[a']", "3:14", "write [[]"),
            ("[[rule]]\npolicy = 'rcl'\ncomm = []", "3:8", "at least one"),
            ("[[rule]]\npolicy = 'auto'\ngoal = 'latenzy'", "3:8", r#"did you mean "latency"?"#),
            ("[[rule]]\npolicy = 'spin'\ngoal = 'latency'", "3:8", "remove the goal"),
            ("[servers]\ncpus = '6-8'", "2:8", "use 0 to 7"),
            ("[servers]\ncpus = '0-7'", "2:8", "leave at least one"),
            ("[servers]\ncpus = [6, 7]\nper_user = 2", "3:12", "from 0 to 1"),
            ("[metrics]\nlisten = 'here'", "2:10", "write 9477"),
            ("version = 2", "1:11", "upgrade futexd"),
        ] {
            let error = parse(text).unwrap_err().to_string();
            assert!(error.starts_with(&format!("f:{location}: ")) && error.contains(words), "{error}");
        }
    }

    #[test]
    fn a_rule_names_a_remedy_or_a_goal() {
        let text = "[[rule]]\ncomm = 'a'\npolicy = 'auto'\ngoal = 'Latency'\n[[rule]]\ncomm = 'b'\npolicy = 'restrict'";
        let expected = "rule 1: auto for latency if comm is \"a\"\nrule 2: restrict if comm is \"b\"\n";
        assert!(parse(text).unwrap().to_string().starts_with(expected));
    }

    #[test]
    fn a_name_that_the_kernel_would_cut_is_warned_of() {
        let warnings =
            |comm: &str| parse(format!("[[rule]]\ncomm = '{comm}'\npolicy = 'none'")).unwrap().warnings;
        assert!(warnings("fifteen-bytes-x").is_empty() && warnings("fifteen-bytes-x*").is_empty());
        assert!(warnings("fifteen-bytes-é")[0].ends_with(r#"write "fifteen-bytes-", or use exe"#));
    }

    #[test]
    fn metrics_are_off_or_on_loopback_unless_asked() {
        let address = |text: &str| parse(text).unwrap().metrics.map(|address| address.to_string());
        assert_eq!([address(""), address("[metrics]\nenabled = false")], [None, None]);
        assert_eq!(address("[metrics]").unwrap(), "127.0.0.1:9477");
    }
}
