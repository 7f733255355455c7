//! Looks into the file that QEMU is to boot, since QEMU takes any file for a kernel and then hangs
//! without a word.
//!
//! The x86 boot protocol puts a header at offset 0x200 of a bzImage. It has the magic `HdrS` in its
//! bytes 2 to 5, and in its bytes 14 and 15 the offset, from the header, of the version string.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result, bail};

const SETUP_HEADER_OFFSET: u64 = 0x200;
/// The longest release that Linux allows, with room for the space that follows it.
const RELEASE_BYTES: usize = 65;

/// The formats in which QEMU loads Linux.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    BzImage,
    Elf,
}

/// Returns the format of the kernel at `path`, or fails if it is no kernel.
pub fn format_of(path: &Path) -> Result<Format> {
    let name = path.display();
    let file = File::open(path).with_context(|| format!("cannot open the kernel {name}"))?;
    let has = |magic: &[u8; 4], offset| {
        let mut found = [0; 4];
        file.read_exact_at(&mut found, offset).is_ok() && found == *magic
    };
    if has(b"HdrS", SETUP_HEADER_OFFSET + 2) {
        Ok(Format::BzImage)
    } else if has(b"\x7fELF", 0) {
        Ok(Format::Elf)
    } else {
        bail!(
            "{name} is not a Linux kernel for x86: give --kernel a build tree, a Debian package or \
             the file arch/x86/boot/bzImage"
        )
    }
}

/// Returns the release that a bzImage states, or `None` if `path` is no bzImage or states none.
pub fn release_of(path: &Path) -> Option<String> {
    let file = File::open(path).ok()?;
    let mut header = [0; 16];
    file.read_exact_at(&mut header, SETUP_HEADER_OFFSET).ok()?;
    let [_, _, b'H', b'd', b'r', b'S', .., low, high] = header else {
        return None;
    };
    let offset = SETUP_HEADER_OFFSET + u64::from(u16::from_le_bytes([low, high]));
    let mut text = [0; RELEASE_BYTES];
    file.read_exact_at(&mut text, offset).ok()?;
    let text = String::from_utf8_lossy(&text);
    let release = text.split([' ', '\0']).next()?;
    is_release(release).then(|| release.to_owned())
}

/// True if `text` can be a kernel's release, which becomes a part of paths.
fn is_release(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_digit())
        && text.chars().all(|c| c.is_ascii_graphic() && c != '/')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_release_is_the_first_word_of_a_bzimages_version() {
        for (magic, version, release) in [
            ("HdrS", "4.20.17 (me@here) #1", Some("4.20.17")),
            ("HdrS", "7.3.8+deb13-amd64", Some("7.3.8+deb13-amd64")),
            ("HdrS", "", None),
            ("HdrS", "6/../..", None),
            ("\0\0\0\0", "6.12.0", None),
        ] {
            let kernel = tempfile::NamedTempFile::new().unwrap();
            let file = kernel.as_file();
            file.set_len(0x1000).unwrap();
            // This fakes the header at 0x200: the magic, and a pointer to the version string, which
            // is at 0x200 + 0x340.
            file.write_all_at(magic.as_bytes(), 0x202).unwrap();
            file.write_all_at(&0x340u16.to_le_bytes(), 0x20e).unwrap();
            file.write_all_at(version.as_bytes(), 0x540).unwrap();
            assert_eq!(release_of(kernel.path()).as_deref(), release, "{version}");
        }
    }
}
