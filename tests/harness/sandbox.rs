//! The directory in which a test with a guest works.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

/// A directory to work in, with a `tmp` to serve as TMPDIR. Its name has a comma and spaces, to
/// test that paths reach QEMU properly escaped.
pub struct Sandbox(pub TempDir);

impl Sandbox {
    pub fn new() -> Self {
        let sandbox = Self(TempDir::with_prefix("a, b ").unwrap());
        fs::create_dir(sandbox.path("tmp")).unwrap();
        sandbox
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: &str) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), contents).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// Runs a shell command with `input`, and gives its standard output and its standard error.
    #[track_caller]
    pub fn run(&self, line: &str, input: &str, status: i32) -> (String, String) {
        self.write("input", input);
        let mut command = Command::new("sh");
        let command = command
            .args(["-c", line])
            .env("OCSSD", env!("CARGO_BIN_EXE_ocssd"));
        let command = command.stdin(fs::File::open(self.path("input")).unwrap());
        let output = command.current_dir(&self.0).output().unwrap();
        let [out, err] = [output.stdout, output.stderr]
            .map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        assert_eq!(output.status.code(), Some(status), "{line}\n{out}\n{err}");
        (out, err)
    }

    /// Runs `script` under `set -e` in a guest of `ocssd vm`.
    #[track_caller]
    pub fn vm(&self, args: &str, script: &str, status: i32) -> (String, String) {
        let line = format!("$OCSSD vm --timeout 600 {args}");
        self.run(&line, &format!("set -e\n{script}"), status)
    }
}
