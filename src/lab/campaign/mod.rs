//! Fault campaigns, which `ocssd campaign` runs: many small drives get random requests and random
//! faults, and every answer is checked. docs/guides/campaigns.md is the user's guide.
//!
//! # How a campaign runs
//!
//! 1. **Load.** A [`Campaign`] is a TOML file whose values may be lists and ranges
//!    ([`campaign_file`], [`ranges`]). Some are built into the program ([`bundled`]).
//! 2. **Draw.** Each seed draws one [`Case`] from it ([`draw`], [`episode`]). A case is a drive and
//!    a few *boots*, each with a [`workload`] and some fault rules. All chance comes from the seed
//!    ([`dice`]), so a case can be saved and run again.
//! 3. **Run.** The [`SeedRunner`] hands each case to the [`CaseRunner`]. That switches the drive on
//!    and off once for each boot ([`power_cycle`]), and then once more only to read it back. The
//!    case's *target* is what it tests. ocssd's own FTL, zones and key-value store run
//!    [`in_process`], on a simulated clock. Linux runs in a QEMU [`guest`], where a program called
//!    the [`agent`] makes the requests and reports on them ([`protocol`]).
//! 4. **Judge.** An [`oracle`] outside the target knows what the target has promised, and judges
//!    every answer. A broken promise is a [`finding`], and goes into the [`CaseResult`]. After
//!    each boot the drive's own invariants are checked too ([`audit`]).
//! 5. **Report.** Each seed's result is a line of the [`Journal`], from which a run can be resumed
//!    or merged, and from which the [`Summary`] is made. [`shrink()`] reduces a failing case to a
//!    smaller one that still fails.
//! 6. **Explain.** A failed case leaves its [`evidence`], from which the [`Explainer`] works out
//!    what was lost and who is to blame.
//!
//! For a file system there is a faster way than steps 3 to 5. The [`Explorer`] runs only a case's
//! first boot, and checks many of the [`crash`] states that a power cut could have left in it.
//!
//! # The oracles
//!
//! | Module | Targets | What it judges |
//! |---|---|---|
//! | [`blocks`] | `ftl`, `pblk`, `script` | The blocks of a disk |
//! | [`zones`] | `zoned` | The state, write pointer and data of each zone |
//! | [`keys`] | `kv` | Atomic batches of stores and deletions |
//! | [`atomic`] | `atomic` | Blocks moved without a copy, each block's file, and transactions |
//! | [`files`] | `filesystem` | What `fsync` has promised of files and their names |
//! | [`application`] | `filesystem` | Whatever the user's own check says |
//!
//! The first four record their requests in a [`History`](crate::base::crash_history::History),
//! which decides what may be there after a crash. They also judge each refusal ([`room`]), because
//! a drive that refuses every write would never lose data.

pub mod agent;
mod application;
mod atomic;
mod audit;
mod blocks;
mod bundled;
mod campaign_file;
mod case;
mod case_result;
mod case_runner;
mod config_error;
mod crash;
mod dice;
mod draw;
mod episode;
mod evidence;
mod explain;
mod explore;
mod files;
mod filesystem;
mod filesystem_commands;
mod finding;
mod guest;
mod guest_case;
mod guest_logs;
mod in_process;
mod journal;
mod kernels;
mod keys;
mod oracle;
mod power_cycle;
mod protocol;
mod ranges;
mod report;
mod room;
mod seed_runner;
mod seeds;
mod shrink;
mod validate;
mod workload;
mod write_log;
mod zones;

pub use self::bundled::Bundle;
pub use self::campaign_file::Campaign;
pub use self::case::Case;
pub use self::case_result::CaseResult;
pub use self::case_runner::CaseRunner;
pub use self::evidence::Evidence;
pub use self::explain::Explainer;
pub use self::explore::{Explorer, Progress};
pub use self::finding::FindingKind;
pub use self::journal::{Journal, Verdict, evidence_directory};
pub use self::report::{Summary, rerun_command};
pub use self::seed_runner::SeedRunner;
pub use self::seeds::Seeds;
pub use self::shrink::{Shrunk, shrink};
