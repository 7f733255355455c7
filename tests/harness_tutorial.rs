//! Runs the commands of the tutorial, as the page has them, and compares what they print with what
//! the page shows. `make test` runs this.

#![cfg(feature = "lab")]

use std::env;
use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

const PAGE: &str = include_str!("../docs/start/tutorial.md");

/// Numbers differ from run to run, and are not compared, except in these texts. The page must show
/// each of them.
const STABLE: [&str; 10] = [
    "(2 groups x 4 PUs x 32 chunks x 128 sectors, 2 planes), 4 factory bad chunks",
    "luns:8, lines:32",
    r#"{"ids":[1],"ok":true}"#,
    "fires for the first time at group 1 pu 2 chunk 1 sector 64",
    "err= 0",
    "write_failed=1",
    "user:12288",
    "write 1/2/1/64+8: Chunk Early Close (0x42f1)",
    "4 offline (4 factory bad, 0 grown bad)",
    "1 writes, 0 reads, 0 erases; 0 operations refused",
];

/// What a guest prints before each command, so that their outputs can be told apart.
const SEPARATOR: &str = "-- next command --";

/// A command of the page, and the lines shown below it.
struct Step {
    command: &'static str,
    shown: Vec<&'static str>,
    /// What is typed into the guest that this command boots.
    in_guest: Vec<Step>,
}

impl Step {
    fn new(command: &'static str) -> Self {
        Self {
            command,
            shown: Vec::new(),
            in_guest: Vec::new(),
        }
    }

    /// Runs the command in `folder`, and gives its standard output and its standard error.
    fn run(&self, folder: &Path) -> (String, String) {
        let script = self.in_guest.iter().map(|step| step.command);
        let script = String::from_iter(script.map(|line| format!("echo {SEPARATOR}\n{line}\n")));
        let input = folder.join("typed");
        fs::write(&input, format!("set -e\n{script}")).unwrap();

        let binaries = Path::new(env!("CARGO_BIN_EXE_ocssd")).parent().unwrap();
        let path = format!("{}:{}", binaries.display(), env::var("PATH").unwrap());
        // A guest in the tutorial has no time limit, so one that hangs would hang the test.
        let output = Command::new("timeout")
            .args(["600", "sh", "-c", self.command])
            .current_dir(folder)
            .env("PATH", path)
            .env_remove("OCSSD_LOG")
            .stdin(File::open(input).unwrap())
            .output()
            .unwrap();
        let stdout = String::from_utf8_lossy(&output.stdout).into_owned();
        let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
        assert!(
            output.status.success(),
            "`{}` ended with {}:\n{stdout}{stderr}",
            self.command,
            output.status
        );
        (stdout, stderr)
    }

    /// Each line shown must have been printed, and in that order within its stream.
    fn check(&self, stdout: &str, stderr: &str) {
        let (mut output, mut log) = (stdout.lines(), stderr.lines());
        for shown in &self.shown {
            let is_logged = shown.starts_with("ocssd: ");
            let printed = if is_logged { &mut log } else { &mut output };
            assert!(
                printed.any(|line| matches(shown, line)),
                "the tutorial shows\n{shown}\nbut `{}` printed\n{stdout}{stderr}",
                self.command
            );
        }
    }
}

/// The commands of the page's `console` blocks.
fn steps() -> Vec<Step> {
    let blocks = PAGE.split("```console\n").skip(1);
    let lines = blocks.flat_map(|block| block.lines().take_while(|line| *line != "```"));
    let mut steps = Vec::new();
    for line in lines {
        if let Some(command) = line.strip_prefix("$ ") {
            steps.push(Step::new(command));
            continue;
        }
        let step = steps.last_mut().expect("the page begins with a command");
        if let Some(command) = line.strip_prefix("guest# ") {
            step.in_guest.push(Step::new(command));
        } else if let Some(typed) = step.in_guest.last_mut() {
            typed.shown.push(line);
        } else {
            step.shown.push(line);
        }
    }
    steps
}

fn matches(shown: &str, printed: &str) -> bool {
    let agrees = |text: &&str| !shown.contains(text) || printed.contains(text);
    words_without_numbers(shown).eq(words_without_numbers(printed)) && STABLE.iter().all(agrees)
}

fn words_without_numbers(line: &str) -> impl Iterator<Item = &str> {
    let has_digit = |word: &str| word.bytes().any(|byte| byte.is_ascii_digit());
    line.split_whitespace().filter(move |word| !has_digit(word))
}

#[test]
fn the_tutorial_shows_every_stable_text() {
    let steps = steps();
    let typed = steps.iter().flat_map(|step| &step.in_guest);
    let shown = Vec::from_iter(steps.iter().chain(typed).flat_map(|step| &step.shown));
    for text in STABLE {
        assert!(shown.iter().any(|line| line.contains(text)), "{text}");
    }
}

#[test]
#[ignore = "boots a guest"]
fn the_tutorial_prints_what_it_shows() {
    let folder = TempDir::new().unwrap();
    for step in steps() {
        let (stdout, stderr) = step.run(folder.path());
        if step.in_guest.is_empty() {
            step.check(&stdout, &stderr);
            continue;
        }
        // Below `ocssd vm` the page shows the shell's greeting, which a script does not get.
        let outputs = Vec::from_iter(stdout.split(SEPARATOR).skip(1));
        assert_eq!(outputs.len(), step.in_guest.len(), "{stdout}{stderr}");
        for (typed, output) in step.in_guest.iter().zip(outputs) {
            typed.check(output, &stderr);
        }
    }
}
