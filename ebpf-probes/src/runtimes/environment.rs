//! The environment variables that make the JVM and Node.js name their generated code in a perf map.

use std::ffi::OsString;

use nix::unistd::{AccessFlags, access};

use super::perf_map::FOLDER;

/// The flag that lets a stack be unwound through compiled Java methods.
pub const JAVA_FRAME_POINTERS: &str = "-XX:+PreserveFramePointer";
/// The flags that make V8 write a perf map in which each interpreted function has an address of its own.
pub const NODE_FLAGS: &str = "--perf-basic-prof-only-functions --interpreted-frames-native-stack";
/// The flags that make HotSpot write a perf map at its exit, and on request before. A JVM older than 17 lacks the
/// former, and must not refuse to start.
const JAVA_MAP_FLAGS: &str = "-XX:+IgnoreUnrecognizedVMOptions -XX:+UnlockDiagnosticVMOptions \
                              -XX:+DumpPerfMapAtExit -XX:+StartAttachListener";

/// Returns the variables to set for a command that is to be traced. The user's own options come last, and so win.
pub fn variables() -> Vec<(&'static str, OsString)> {
    // Node.js aborts if it cannot create its map.
    if access(FOLDER, AccessFlags::W_OK).is_err() {
        return Vec::new();
    }
    let java = format!("{JAVA_FRAME_POINTERS} {JAVA_MAP_FLAGS}");
    let prepend = |(name, flags): (&'static str, &str)| {
        let mut value = OsString::from(flags);
        value.extend(std::env::var_os(name).into_iter().flat_map(|own| [" ".into(), own]));
        (name, value)
    };
    [("JAVA_TOOL_OPTIONS", &*java), ("NODE_OPTIONS", NODE_FLAGS)].map(prepend).into()
}
