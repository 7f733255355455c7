//! `--bisect`, which makes `vm` and `test` fit to be the command of `git bisect run`.
//!
//! Git takes status 0 for a good commit, 125 for one that cannot be tested, and any other status up
//! to 127 for a bad one. From 128 on it gives up. So a mistake in the command must not exit with the
//! usual 2, which would call every commit bad.

use std::process::ExitCode;

use anyhow::Result;

use crate::lab::harness::{PlatformOptions, UnusableKernel, build_tree};

const BAD: u8 = 1;
const UNTESTABLE: u8 = 125;
const GIVE_UP: u8 = 128;

/// What a run has shown about its kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Conclusion {
    /// The kernel was tested, and the command has this exit status.
    Status(u8),
    /// The kernel did not boot or never found its drives, or no test could run on it.
    Untestable,
    /// Something on this machine failed, which says nothing about the kernel.
    HarnessFailed,
}

/// The option `--bisect`.
#[derive(clap::Args)]
pub struct Bisect {
    /// For `git bisect run`: first build the tree of --kernel, and exit with 125 if the kernel does
    /// not build, does not boot or never finds its drives
    #[arg(long = "bisect")]
    pub is_on: bool,
}

impl Bisect {
    /// Does `work`, and returns the exit status for its conclusion. For a bisection, the kernel is
    /// built first, since git has only changed its source.
    pub fn run(
        &self,
        options: &PlatformOptions,
        work: impl FnOnce() -> Result<Conclusion>,
    ) -> Result<ExitCode> {
        if !self.is_on {
            return Ok(ExitCode::from(match work()? {
                Conclusion::Status(status) => status,
                Conclusion::Untestable | Conclusion::HarnessFailed => 1,
            }));
        }
        let built = options.kernel.as_deref().map_or(Ok(()), build_tree);
        let result = built.and_then(|()| work());
        if let Err(error) = &result {
            log::error!("{error:#}");
        }
        Ok(ExitCode::from(status_for_git(&result)))
    }
}

fn status_for_git(result: &Result<Conclusion>) -> u8 {
    match result {
        // A script that a signal has ended exits with 128 or more, and has failed.
        Ok(Conclusion::Status(GIVE_UP..)) => BAD,
        Ok(Conclusion::Status(status)) => *status,
        Ok(Conclusion::Untestable) => UNTESTABLE,
        Err(error) if error.is::<UnusableKernel>() => UNTESTABLE,
        Ok(Conclusion::HarnessFailed) | Err(_) => GIVE_UP,
    }
}

#[cfg(test)]
mod tests {
    use anyhow::{Context, anyhow};

    use super::*;

    #[test]
    fn only_a_kernel_that_was_tested_is_called_good_or_bad() {
        let unusable = Err(UnusableKernel(anyhow!("no kernel"))).context("scenario a");
        for (result, status) in [
            (Ok(Conclusion::Status(0)), 0),
            (Ok(Conclusion::Status(1)), 1),
            (Ok(Conclusion::Status(139)), 1),
            (Ok(Conclusion::Untestable), 125),
            (unusable, 125),
            (Ok(Conclusion::HarnessFailed), 128),
            (Err(anyhow!("no such scenario")), 128),
        ] {
            assert_eq!(status_for_git(&result), status, "{result:?}");
        }
    }
}
