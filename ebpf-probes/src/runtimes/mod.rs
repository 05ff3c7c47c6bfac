//! Finds the frames of languages whose functions are not in a binary's symbol table.

pub mod environment;
pub mod hotspot;
pub mod perf_map;
pub mod python;

/// The dynamic symbols by which runtimes are recognised and read. Even a stripped binary has these.
pub fn exports() -> impl Iterator<Item = &'static str> {
    python::EXPORTS.into_iter().chain(hotspot::exports()).chain([perf_map::NODE_EXPORT])
}
