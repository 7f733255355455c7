//! Keeps a guest that has no KVM from running stale code after a drive has read into its memory.
//!
//! TCG, QEMU's emulation of the processor, caches its translations of the guest's code. It does not
//! notice when a *daemon*, the separate process that emulates a drive, overwrites that code in
//! shared memory, and so runs what the page held before. There are two cures:
//!
//! 1. The guest's kernel zeroes each page that it allocates. TCG sees that write, and drops the
//!    page's translations before the drive fills it. This costs little, and works for NVMe and
//!    virtio disks alike.
//! 2. The daemon sends its data to QEMU in messages, and leaves shared memory alone. This covers
//!    every guest and every write, but is slower, and only vfio-user (NVMe) can do it.
//!
//! ocssd uses the first cure where it can, and this file tells which kernels have it.

/// The argument that makes Linux zero each page that it allocates.
pub(super) const ZERO_PAGES: &str = "init_on_alloc=1";
/// The first release of Linux that has [`ZERO_PAGES`].
const FIRST_TO_ZERO: (u32, u32) = (5, 3);

/// The warning for a user who gives a virtio disk to a system that may not zero its pages.
pub const VIRTIO_DISK_WARNING: &str = "without KVM, a guest may run stale code in place of a \
    program that it has read from the virtio disk, since vhost-user cannot tell QEMU of the read. \
    Boot Linux 5.3 or later with init_on_alloc=1, or attach the drive as NVMe";

/// True if the kernel with this `release` has [`ZERO_PAGES`].
pub(super) fn can_zero_pages(release: &str) -> bool {
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(str::parse);
    match (numbers.next(), numbers.next()) {
        (Some(Ok(major)), Some(Ok(minor))) => (major, minor) >= FIRST_TO_ZERO,
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_release_from_5_3_on_is_trusted_to_zero_its_pages() {
        for (release, is_trusted) in [
            ("4.20.17", false),
            ("5.2.0-rc1", false),
            ("5.3.0", true),
            // 10 is more than 3 as a number, though not as text.
            ("5.10.223+", true),
            ("7", false),
        ] {
            assert_eq!(can_zero_pages(release), is_trusted, "{release}");
        }
    }
}
