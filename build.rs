//! Rebuilds the binary when a folder that it embeds changes.

fn main() {
    println!("cargo::rerun-if-changed=images");
    println!("cargo::rerun-if-changed=guest-tests");
}
