//! The `ocssd` command.

fn main() -> std::process::ExitCode {
    ocssd::cli::main()
}
