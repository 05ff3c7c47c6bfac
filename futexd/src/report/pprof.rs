//! Formats a profile for `pprof`, as the gzipped protocol buffer of its `profile.proto`.
//!
//! Each stack is a sample with two values, the waits and their time, as in Go's mutex profile. Its lock, pattern and
//! process are labels.

use std::collections::HashMap;
use std::io::Write;

use anyhow::Result;
use flate2::Compression;
use flate2::write::GzEncoder;
use futexd_probes::profile::{Frame, Lock, Profile, Stack};
use prost::Message;

// These are the parts of `profile.proto` that are written. A string is an index into the profile's table.

#[derive(Message)]
struct Document {
    #[prost(message, repeated, tag = "1")]
    sample_types: Vec<ValueType>,
    #[prost(message, repeated, tag = "2")]
    samples: Vec<Sample>,
    #[prost(message, repeated, tag = "4")]
    locations: Vec<Location>,
    #[prost(message, repeated, tag = "5")]
    functions: Vec<Function>,
    #[prost(string, repeated, tag = "6")]
    strings: Vec<String>,
    #[prost(int64, tag = "10")]
    duration_ns: i64,
}

#[derive(Message)]
struct ValueType {
    #[prost(int64, tag = "1")]
    name: i64,
    #[prost(int64, tag = "2")]
    unit: i64,
}

#[derive(Message)]
struct Sample {
    #[prost(uint64, repeated, tag = "1")]
    location_ids: Vec<u64>,
    #[prost(int64, repeated, tag = "2")]
    values: Vec<i64>,
    #[prost(message, repeated, tag = "3")]
    labels: Vec<Label>,
}

#[derive(Message)]
struct Label {
    #[prost(int64, tag = "1")]
    key: i64,
    #[prost(int64, tag = "2")]
    value: i64,
}

#[derive(Message)]
struct Location {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(message, repeated, tag = "4")]
    lines: Vec<Line>,
}

#[derive(Message)]
struct Line {
    #[prost(uint64, tag = "1")]
    function_id: u64,
    #[prost(int64, tag = "2")]
    line: i64,
}

#[derive(Message)]
struct Function {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(int64, tag = "2")]
    name: i64,
    #[prost(int64, tag = "4")]
    file: i64,
}

/// A document that is being built, with the indexes of what it has already.
#[derive(Default)]
struct Builder<'a> {
    document: Document,
    strings: HashMap<String, i64>,
    functions: HashMap<(i64, i64), u64>,
    locations: HashMap<&'a Frame, u64>,
}

impl<'a> Builder<'a> {
    fn string(&mut self, text: &str) -> i64 {
        *self.strings.entry(text.to_owned()).or_insert_with_key(|text| {
            self.document.strings.push(text.clone());
            self.document.strings.len() as i64 - 1
        })
    }

    fn location(&mut self, frame: &'a Frame) -> u64 {
        let (name, file) =
            (self.string(&frame.function), self.string(frame.file.as_deref().unwrap_or_default()));
        let Document { functions, locations, .. } = &mut self.document;
        let function_id = *self.functions.entry((name, file)).or_insert_with(|| {
            functions.push(Function { id: functions.len() as u64 + 1, name, file });
            functions.len() as u64
        });
        *self.locations.entry(frame).or_insert_with(|| {
            let lines = vec![Line { function_id, line: frame.line.unwrap_or(0).into() }];
            locations.push(Location { id: locations.len() as u64 + 1, lines });
            locations.len() as u64
        })
    }

    fn add(&mut self, lock: &Lock, stack: &'a Stack) {
        let labels =
            [("lock", &*lock.name), ("pattern", &lock.pattern.to_string()), ("process", &lock.process)];
        // Stacks are sampled by their time, so a stack's number of waits is an estimate.
        let waits = lock.waits as f64 * stack.wait_ns as f64 / lock.wait_ns.max(1) as f64;
        let sample = Sample {
            location_ids: stack.frames.iter().map(|frame| self.location(frame)).collect(),
            values: vec![waits.round() as i64, signed(stack.wait_ns)],
            labels: labels
                .map(|(key, value)| Label { key: self.string(key), value: self.string(value) })
                .into(),
        };
        self.document.samples.push(sample);
    }
}

fn signed(value: u64) -> i64 {
    value.try_into().unwrap_or(i64::MAX)
}

/// Returns the file for the stacks of the waiters, or with `holders` of the holders. `idle` includes idle waits.
pub fn file(profile: &Profile, holders: bool, idle: bool) -> Result<Vec<u8>> {
    let mut builder = Builder::default();
    // The format requires the empty string first.
    builder.string("");
    for (name, unit) in [("contentions", "count"), ("delay", "nanoseconds")] {
        let value_type = ValueType { name: builder.string(name), unit: builder.string(unit) };
        builder.document.sample_types.push(value_type);
    }
    builder.document.duration_ns = signed(profile.duration_ns);
    super::weighted_stacks(profile, holders, idle).for_each(|(lock, stack)| builder.add(lock, stack));

    let mut file = GzEncoder::new(Vec::new(), Compression::default());
    file.write_all(&builder.document.encode_to_vec())?;
    Ok(file.finish()?)
}
