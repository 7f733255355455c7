//! `ocssd man`

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::{fs, io};

use anyhow::{Context, Result};
use clap::Command;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};

use super::examples::AfterHelp;

/// Write the man pages: ocssd(1), and one for each subcommand
#[derive(clap::Args)]
#[command(after_help = "Example:\n  ocssd man ~/.local/share/man/man1")]
pub struct Args {
    /// The folder for them, which is made if need be; earlier pages in it are replaced
    dir: PathBuf,
}

pub fn run(args: Args) -> Result<ExitCode> {
    fs::create_dir_all(&args.dir)
        .with_context(|| format!("cannot make the folder {}", args.dir.display()))?;
    let mut command = super::command().disable_help_subcommand(true);
    command.build();
    write_pages(&command, &args.dir)?;
    Ok(ExitCode::SUCCESS)
}

fn write_pages(command: &Command, dir: &Path) -> Result<()> {
    let man = Man::new(command.clone()).source(concat!("ocssd ", env!("CARGO_PKG_VERSION")));
    let path = dir.join(man.get_filename());
    fs::write(&path, render(&man, command)?)
        .with_context(|| format!("cannot write {}", path.display()))?;
    (command.get_subcommands())
        .filter(|subcommand| !subcommand.is_hide_set())
        .try_for_each(|subcommand| write_pages(subcommand, dir))
}

/// Not [`Man::render`], which would run the examples together as one paragraph.
fn render(man: &Man, command: &Command) -> io::Result<Vec<u8>> {
    let mut page = Vec::new();
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    man.render_synopsis_section(&mut page)?;
    man.render_description_section(&mut page)?;
    man.render_options_section(&mut page)?;
    if command.has_subcommands() {
        man.render_subcommands_section(&mut page)?;
    }

    let AfterHelp { notes, examples } = AfterHelp::of(command);
    let mut roff = Roff::new();
    if !notes.is_empty() {
        roff.control("SH", ["NOTES"]).text([roman(notes)]);
    }
    roff.control("SH", ["EXAMPLES"]).control("nf", []);
    for example in examples {
        roff.text([roman(example)]);
    }
    roff.control("fi", []).to_writer(&mut page)?;
    Ok(page)
}
