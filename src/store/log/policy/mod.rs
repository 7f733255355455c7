//! What sets one FTL apart from another. The mechanisms are shared, and a policy says which of
//! them to use. To try a new one, implement [`Policy`] in a file here and give it a name below.

mod contract;
mod pblk;
mod rail;
mod rail_hc;
mod tinytail;

pub use self::contract::{Policy, Stream, Work};
use crate::media::profile::PolicyName;

pub fn named(name: PolicyName) -> Box<dyn Policy> {
    match name {
        PolicyName::Pblk => Box::new(pblk::Pblk),
        PolicyName::Rail => Box::new(rail::Rail),
        PolicyName::RailHc => Box::new(rail_hc::RailHc::default()),
        PolicyName::Tinytail => Box::new(tinytail::TinyTail),
    }
}
