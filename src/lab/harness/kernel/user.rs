//! Tells which form of kernel `--kernel` names, and opens it.

use std::path::Path;

use anyhow::Result;

use super::{Kernel, package, tree};

impl Kernel {
    /// Opens the build tree, the Debian package or the image at `path`.
    pub fn of_user(path: &Path) -> Result<Self> {
        if path.is_dir() {
            tree::open(path)
        } else if package::is_package(path) {
            package::open(path)
        } else {
            Self::of_image(path)
        }
    }

    /// True if `path` is a build tree or a package, as opposed to a bare image.
    pub fn is_whole_build(path: &Path) -> bool {
        path.is_dir() || package::is_package(path)
    }
}
