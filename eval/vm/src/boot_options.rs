//! The settings of a guest that few callers need.

use anyhow::{Result, ensure};

/// The most bytes of added kernel arguments. The kernel cuts its command line at 2,048, and futexd needs some.
const MAX_KERNEL_ARGS: usize = 1024;
/// The kernel arguments without which the guest cannot run its command.
const RESERVED: [&str; 5] = ["init", "rdinit", "root", "rootfstype", "--"];

/// Further settings for [`Guest::run_with`](crate::Guest::run_with).
#[derive(Debug, Clone)]
pub struct BootOptions {
    pub(crate) smt: u16,
    pub(crate) kernel_args: String,
}

impl Default for BootOptions {
    fn default() -> Self {
        Self { smt: 1, kernel_args: String::new() }
    }
}

impl BootOptions {
    /// Gives each core this many of the guest's CPUs.
    pub fn smt(self, siblings: u16) -> Self {
        Self { smt: siblings, ..self }
    }

    /// Adds `args` to the kernel's command line, where they override futexd's own.
    ///
    /// # Errors
    /// Fails if they would keep the guest from running its command.
    pub fn kernel_args(self, args: &str) -> Result<Self> {
        ensure!(
            args.len() <= MAX_KERNEL_ARGS,
            "the kernel arguments are over {MAX_KERNEL_ARGS} bytes; give fewer"
        );
        ensure!(
            args.matches('"').count().is_multiple_of(2),
            "the kernel arguments have an open quote; close it"
        );
        for name in args.split_whitespace().filter_map(|word| word.split('=').next()) {
            ensure!(
                !RESERVED.contains(&name),
                "the guest needs its own kernel argument `{name}`; leave it out"
            );
        }
        Ok(Self { kernel_args: args.to_owned(), ..self })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arguments_that_would_lose_the_command_are_refused() {
        let error =
            |args: &str| BootOptions::default().kernel_args(args).err().map(|error| error.to_string());
        assert_eq!(error("nohz_full=1 dyndbg=\"file a.c +p\" initcall_debug"), None);
        for (args, words) in [("quiet init=/bin/sh", "`init`"), ("a -- b", "`--`"), ("a=\"b", "open quote")] {
            assert!(error(args).unwrap().contains(words), "{args}");
        }
    }
}
