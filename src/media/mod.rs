//! The NAND with its image, profile, faults and trace. It knows no command set.

pub mod faults;
pub mod image;
pub mod nand;
pub mod profile;
pub mod trace;
