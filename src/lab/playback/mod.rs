//! What can be done with a trace: listing it, drawing it, and running it again.

mod entries;
mod filter;
mod listing;
mod replay;
#[cfg(test)]
mod tests;
mod timeline;

pub use self::entries::Entries;
pub use self::filter::Filter;
pub use self::listing::{write_json, write_table};
pub use self::replay::replay;
pub use self::timeline::write_timeline;
