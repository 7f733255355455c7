//! Traces: what a drive was asked and what it did, as lines of JSON. The NAND owns the recorder,
//! and the controllers add their commands to it. docs/reference/trace-format.md describes the
//! format.

mod format;
mod reader;
mod recorder;

pub use self::format::*;
pub use self::reader::Reader;
pub use self::recorder::Recorder;
