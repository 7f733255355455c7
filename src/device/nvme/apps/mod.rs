//! Willow's apps (Seshadri et al., OSDI 2014): the host's own code, run on the drive's processors.
//! docs/guides/apps.md says what they can do.

mod call;
mod commands;
mod grants;
#[cfg_attr(not(feature = "apps"), expect(dead_code))]
mod imports;
mod running;
#[cfg_attr(not(feature = "apps"), path = "no_sandbox.rs")]
mod sandbox;
mod serving;
mod spus;

pub use self::call::Finished;
pub use self::spus::{Apps, TAGS};
