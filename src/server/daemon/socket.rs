//! Listening sockets that only their owner can use, and that appear only when they are ready.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail};
use rustix::fs::{Access, AtFlags, CWD, FlockOperation, accessat, flock};
use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

const MAX_PATH_BYTES: usize = 107;
const BACKLOG: i32 = 16;
const LOCK_TRIES: u32 = 100;
const LOCK_PAUSE: Duration = Duration::from_millis(10);

/// A socket's name in the file system, which is removed when this is dropped.
pub struct SocketFile {
    path: PathBuf,
    inode: u64,
}

impl SocketFile {
    /// Listens at `path` without blocking. A socket left by a dead process is replaced; a live one
    /// and any other file are not.
    pub fn listen(path: &Path) -> anyhow::Result<(Self, UnixListener)> {
        Self::try_listen(path).with_context(|| cannot_listen(path))
    }

    /// Finds most reasons why [`listen`](Self::listen) would fail.
    pub fn check(path: &Path) -> anyhow::Result<()> {
        (open_folder(path).and_then(|_| check_replaceable(path)))
            .with_context(|| cannot_listen(path))
    }

    fn try_listen(path: &Path) -> anyhow::Result<(Self, UnixListener)> {
        let (parent, directory) = open_folder(path)?;
        lock_briefly(&directory);
        check_replaceable(path)?;

        let name = format!(".ocssd{}", std::process::id());
        let mut temporary = parent.join(&name);
        if temporary.as_os_str().len() > MAX_PATH_BYTES {
            temporary = format!("/proc/self/fd/{}/{name}", directory.as_raw_fd()).into();
        }
        let socket = new_socket()?;
        net::bind(&socket, &SocketAddrUnix::new(&temporary)?).map_err(io::Error::from)?;
        let mut file = Self {
            inode: fs::metadata(&temporary)?.ino(),
            path: temporary,
        };
        fs::set_permissions(&file.path, Permissions::from_mode(0o600))?;
        net::listen(&socket, BACKLOG)?;
        fs::rename(&file.path, path)?;
        file.path = path.into();
        Ok((file, socket.into()))
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|file| file.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn cannot_listen(path: &Path) -> String {
    format!("cannot listen on {}", path.display())
}

fn open_folder(socket: &Path) -> anyhow::Result<(&Path, File)> {
    if socket.as_os_str().len() > MAX_PATH_BYTES {
        bail!("a socket's path can have at most {MAX_PATH_BYTES} bytes: choose a shorter one");
    }
    let parent = socket.parent().filter(|parent| *parent != Path::new(""));
    let parent = parent.unwrap_or(Path::new("."));
    let directory = File::open(parent).context("its folder cannot be opened")?;
    (accessat(CWD, parent, Access::WRITE_OK, AtFlags::EACCESS).map_err(io::Error::from))
        .context("its folder cannot be written")?;
    Ok((parent, directory))
}

/// Two daemons that start together must not both find the name free. But not every file system can
/// lock a folder, and some other program may hold the lock for good.
fn lock_briefly(directory: &File) {
    for _ in 0..LOCK_TRIES {
        if flock(directory, FlockOperation::NonBlockingLockExclusive) != Err(Errno::WOULDBLOCK) {
            return;
        }
        std::thread::sleep(LOCK_PAUSE);
    }
}

fn new_socket() -> io::Result<OwnedFd> {
    let flags = SocketFlags::NONBLOCK | SocketFlags::CLOEXEC;
    let socket = net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
    Ok(socket)
}

fn check_replaceable(path: &Path) -> anyhow::Result<()> {
    match fs::symlink_metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        Err(error) => return Err(error.into()),
        Ok(file) if file.file_type().is_socket() => {}
        Ok(_) => bail!("it exists and is not a socket: remove it or choose another path"),
    }
    match net::connect(new_socket()?, &SocketAddrUnix::new(path)?) {
        Err(Errno::CONNREFUSED | Errno::NOENT) => Ok(()),
        Ok(()) | Err(Errno::AGAIN) => {
            bail!("another process is listening there: stop it or choose another path")
        }
        Err(errno) => Err(errno).context("cannot tell whether the socket there is in use"),
    }
}
