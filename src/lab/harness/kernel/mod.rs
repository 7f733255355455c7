//! The Linux kernel that a guest boots, with whatever is known about it: its release, its
//! configuration, its modules and its symbols.
//!
//! A kernel comes from one of four places:
//!
//! - A recipe builds or fetches the kernel of a bundled guest.
//! - `--kernel` names a build tree, which is used where it is (tree.rs).
//! - `--kernel` names a Debian package, which a recipe unpacks into the cache (package.rs).
//! - `--kernel` names a bare image, of which nothing else is known.
//!
//! Every recipe leaves an *installed kernel*, a directory with these entries, of which only the
//! first two are always there:
//!
//! | Entry | Contents |
//! |---|---|
//! | `vmlinuz` | The bzImage |
//! | `config` | The configuration |
//! | `vmlinux` | The same kernel unpacked, which saves an emulated processor seconds |
//! | `modules/RELEASE` | The modules, as `/lib/modules/RELEASE` has them |
//! | `symbols/vmlinux`, `symbols/modules` | The kernel and its modules with debug information |

mod backtrace;
mod bootable;
mod config;
mod image;
mod modules;
mod package;
mod tree;
mod user;

pub use bootable::{Kernel, UnusableKernel};
pub use config::KernelOption;
pub(super) use modules::Modules;
pub use tree::build_tree;
