//! The cache of the *parts* that a guest needs, such as QEMU and the kernels, in
//! `$XDG_CACHE_HOME/ocssd`. Each part is built or fetched by a *recipe*, which is a shell script.
//!
//! A part is built in a temporary directory, under a lock, and then renamed into place. So it
//! appears whole or not at all, and a set-up that is interrupted, or runs beside another, does no
//! harm. Each *family* of parts, such as the root disks, has a lock of its own, so that a kernel
//! that takes long to compile holds up no guest that does not need it. A part's name includes a hash of its recipe, so nothing in the cache ever needs updating.

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use super::directories::scratch_dir_in;
use super::interrupt;
use super::recipe::{self, Recipe};

/// The directory that holds the built parts.
pub struct Cache {
    root: PathBuf,
}

impl Cache {
    /// Returns the current user's cache. Its directory is made when the first part is built.
    pub fn of_user() -> Result<Self> {
        let base = std::env::var_os("XDG_CACHE_HOME")
            .map(PathBuf::from)
            .filter(|path| path.is_absolute())
            .or_else(|| Some(std::env::home_dir()?.join(".cache")))
            .context("there is no home directory to keep guests in; set XDG_CACHE_HOME")?;
        Ok(Self {
            root: base.join("ocssd"),
        })
    }

    /// Returns the directory that holds what `recipe` builds, whether or not it has been built.
    pub fn path(&self, recipe: &Recipe) -> PathBuf {
        let name = format!("{}-{}", recipe.name, recipe.fingerprint());
        self.root.join(name)
    }

    /// Builds each of `recipes` that is not in the cache yet. Fails before the first build if this
    /// machine lacks a package that any of them needs.
    pub fn provide(&self, recipes: &[Recipe]) -> Result<()> {
        let mut missing = recipes.to_vec();
        missing.retain(|recipe| !self.path(recipe).exists());
        // The kernel's Makefile refuses a directory whose path has a space or a colon.
        let builds_kernel = missing.iter().any(Recipe::compiles_linux);
        let is_separator = |c: char| c.is_whitespace() || c == ':';
        let has_separator = self.root.to_string_lossy().contains(is_separator);
        ensure!(
            !(builds_kernel && has_separator),
            "Linux cannot be built in {}, whose path has a space or a colon; set XDG_CACHE_HOME to \
             another directory",
            self.root.display()
        );
        recipe::check_packages(&missing)?;
        for recipe in missing {
            let start = Instant::now();
            let log = self.root.join(format!("{}.log", recipe.name));
            self.make(recipe.name, &self.path(&recipe), |work, out| {
                fs::create_dir(out)?;
                recipe.build(work, out, &log)?;
                log::info!("{}: done in {:.0?}", recipe.name, start.elapsed());
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Deletes what `recipe` has built, so that it is built again.
    pub fn forget(&self, recipe: &Recipe) -> Result<()> {
        let _lock = self.lock(recipe.name)?;
        let path = self.path(recipe);
        if path.exists() {
            // The part is first moved, since half of one would pass for the whole.
            fs::rename(path, scratch_dir_in(&self.root)?.path().join("old"))?;
        }
        Ok(())
    }

    /// Returns the directory of this `version` of a `family` of parts, of which only one is of use
    /// at a time. If it is new, `build` makes it as for [`Cache::make`], and the others are deleted.
    pub fn keep_newest(
        &self,
        family: &str,
        version: &str,
        build: impl FnOnce(&Path, &Path) -> Result<()>,
    ) -> Result<PathBuf> {
        let versions = self.root.join(family);
        let path = versions.join(version);
        self.make(family, &path, |work, out| {
            if versions.exists() {
                fs::rename(&versions, work.join("older"))?;
            }
            fs::create_dir(&versions)?;
            build(work, out)
        })?;
        Ok(path)
    }

    /// Returns the answer that is stored under `name`. If there is none, calls `ask` and stores its
    /// answer, unless it fails.
    pub fn remember(&self, name: &str, ask: impl FnOnce() -> Result<String>) -> Result<String> {
        let path = self.root.join(name);
        self.make("answers", &path, |_, out| Ok(fs::write(out, ask()?)?))?;
        Ok(fs::read_to_string(path)?)
    }

    /// Creates `path` through `build`, unless it exists. `build` is given an empty directory to
    /// work in, and a path at which to leave its result, which is then renamed to `path`.
    fn make(
        &self,
        family: &str,
        path: &Path,
        build: impl FnOnce(&Path, &Path) -> Result<()>,
    ) -> Result<()> {
        if path.exists() {
            return Ok(());
        }
        let _lock = self.lock(family)?;
        // Another process may have built it while this one waited for the lock.
        if path.exists() {
            return Ok(());
        }
        // Under the lock, whatever is in here was left by a process that was killed.
        let unfinished = self.root.join("building").join(family);
        let _ = fs::remove_dir_all(&unfinished);
        fs::create_dir_all(&unfinished)?;
        let work = scratch_dir_in(&unfinished)?;
        let staging = scratch_dir_in(&unfinished)?;
        let out = staging.path().join("out");
        build(work.path(), &out)?;
        Ok(fs::rename(out, path)?)
    }

    /// Waits for the lock of a `family` of parts, which lasts until the returned file is dropped.
    fn lock(&self, family: &str) -> Result<File> {
        let locks = self.root.join("locks");
        let file = fs::create_dir_all(&locks)
            .and_then(|()| File::create(locks.join(family)))
            .with_context(|| {
                let root = self.root.display();
                format!("cannot write to {root}; set XDG_CACHE_HOME to a directory of your own")
            })?;
        let mut has_logged = false;
        interrupt::wait_for(|| match file.try_lock() {
            Ok(()) => Ok(Some(())),
            Err(TryLockError::Error(error)) => Err(error.into()),
            Err(TryLockError::WouldBlock) => {
                if !std::mem::replace(&mut has_logged, true) {
                    log::info!("waiting for another set-up in {}", self.root.display());
                }
                Ok(None)
            }
        })?;
        Ok(file)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering};

    use super::*;

    fn empty_cache() -> (tempfile::TempDir, Cache) {
        let dir = tempfile::tempdir().unwrap();
        let root = dir.path().join("ocssd");
        (dir, Cache { root })
    }

    #[test]
    fn a_failed_build_leaves_nothing_that_looks_built() {
        let (_dir, cache) = empty_cache();
        let path = cache.root.join("part");
        let result = cache.make("parts", &path, |_, out| {
            fs::write(out, "half")?;
            anyhow::bail!("interrupted")
        });
        assert!(result.is_err() && !path.exists());
        let answer = cache.remember("part", || Ok("whole".into())).unwrap();
        assert_eq!(answer, "whole");
    }

    #[test]
    fn a_path_that_the_kernels_makefile_refuses_is_refused_first() {
        let cache = Cache {
            root: "/my files/ocssd".into(),
        };
        let error = cache.provide(&[Recipe::LINUX_LIGHTNVM]).unwrap_err();
        assert!(error.to_string().contains("set XDG_CACHE_HOME"), "{error}");
    }

    #[test]
    fn a_new_version_replaces_the_old_one_of_its_own_family_only() {
        let (_dir, cache) = empty_cache();
        let keep = |family, version| {
            let build = |_: &Path, out: &Path| Ok(fs::create_dir(out)?);
            cache.keep_newest(family, version, build).unwrap()
        };
        let kept = [keep("a", "1"), keep("b", "1"), keep("a", "2")];
        assert_eq!(kept.map(|path| path.exists()), [false, true, true]);
    }

    #[test]
    fn of_several_at_once_only_one_builds() {
        let (_dir, cache) = empty_cache();
        let builds = AtomicU32::new(0);
        let build = || {
            std::thread::sleep(std::time::Duration::from_millis(20));
            Ok(builds.fetch_add(1, Ordering::Relaxed).to_string())
        };
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| assert_eq!(cache.remember("part", build).unwrap(), "0"));
            }
        });
        assert_eq!(builds.into_inner(), 1);
    }
}
