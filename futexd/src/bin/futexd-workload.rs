//! The workloads of `futexd ab`. They are in this package so that `cargo install` brings them along.

fn main() -> std::process::ExitCode {
    futexd_workloads::main()
}
