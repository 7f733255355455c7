//! Tests of the harness, and of whatever else needs a real guest or a real QEMU.
//!
//! A test that boots a guest is marked `#[ignore]`, so that plain `cargo test` needs none.
//! `make test` runs those in a module named `quick`, and `make test-all` runs them all.

#![cfg(feature = "lab")]

mod applications;
mod bad_input;
mod campaigns;
mod exploring;
mod guests;
mod kernels;
mod qemu_img;
mod sandbox;
mod slow_list;
mod suites;
mod user_parts;
