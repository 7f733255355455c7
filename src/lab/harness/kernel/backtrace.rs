//! Adds the file and the line to each frame of a kernel's backtraces.
//!
//! The kernel prints a frame as `function+OFFSET/SIZE [module]`. `objdump` tells where the function
//! is in the kernel or the module, and `addr2line` which line of the source that place came from.
//! Both are part of binutils, which a machine that has built a kernel has.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use super::modules::module_name;
use crate::lab::harness::process::run_tool;

/// The most distinct frames that are looked up, so that a guest cannot keep us busy.
const MAX_FRAMES: usize = 2000;
/// A function that every kernel has, and its file, from which the source's directory is learnt.
const LANDMARK: (&str, &str) = ("start_kernel", "init/main.c");

/// The files that have a kernel's debug information.
#[derive(Clone, Debug)]
pub struct Symbols {
    vmlinux: PathBuf,
    /// A directory with the modules somewhere below it.
    modules: Option<PathBuf>,
}

impl Symbols {
    pub fn new(vmlinux: PathBuf, modules: Option<PathBuf>) -> Self {
        Self { vmlinux, modules }
    }

    pub fn vmlinux(&self) -> &Path {
        &self.vmlinux
    }

    /// Returns `messages` with the place in the source after each frame whose place can be found.
    pub fn locate_frames(&self, messages: &str) -> String {
        let mut frames = BTreeSet::new();
        for frame in messages.lines().filter_map(Frame::in_line) {
            if frames.len() < MAX_FRAMES {
                frames.insert(frame);
            }
        }
        let places = self.places(&frames).unwrap_or_else(|error| {
            log::warn!("backtraces get no files and lines: {error:#}");
            BTreeMap::new()
        });
        let mut located = String::new();
        for line in messages.lines() {
            located += line;
            if let Some(place) = Frame::in_line(line).and_then(|frame| places.get(&frame)) {
                located += &format!(" at {place}");
            }
            located.push('\n');
        }
        located
    }

    /// Returns the place of each of `frames` that has one.
    fn places<'a>(&self, frames: &BTreeSet<Frame<'a>>) -> Result<BTreeMap<Frame<'a>, String>> {
        let mut places = BTreeMap::new();
        if frames.is_empty() {
            return Ok(places);
        }
        let kernel = Object::read(&self.vmlinux, Addressing::Absolute)?;
        let source = kernel.source_directory()?;
        let module_files = self.module_files(frames);
        let mut objects = vec![(None, kernel)];
        for (name, file) in &module_files {
            let object = Object::read(file, Addressing::BySection)?;
            objects.push((Some(name.as_str()), object));
        }
        for (module, object) in &objects {
            let own = frames.iter().filter(|frame| frame.module == *module);
            for (frame, chain) in object.locate(own.copied())? {
                let chain = chain.iter().map(|place| relative_to(&source, place));
                places.insert(frame, Vec::from_iter(chain).join(", inlined in "));
            }
        }
        Ok(places)
    }

    /// Returns the file of each module that one of `frames` is in, by the module's name.
    fn module_files(&self, frames: &BTreeSet<Frame>) -> BTreeMap<String, PathBuf> {
        let wanted: BTreeSet<&str> = frames.iter().filter_map(|frame| frame.module).collect();
        let mut files = BTreeMap::new();
        let Some(directory) = self.modules.as_ref().filter(|_| !wanted.is_empty()) else {
            return files;
        };
        // A build tree lists its modules, and may have stale ones or a packaging's copies too.
        let paths: Vec<PathBuf> = match std::fs::read_to_string(directory.join("modules.order")) {
            Ok(order) => order
                .lines()
                .map(|line| directory.join(line).with_extension("ko"))
                .collect(),
            Err(_) => {
                let entries = walkdir::WalkDir::new(directory).into_iter().flatten();
                entries.map(walkdir::DirEntry::into_path).collect()
            }
        };
        for path in paths {
            let name = module_name(&path.to_string_lossy());
            if path.extension().is_some_and(|own| own == "ko") && wanted.contains(name.as_str()) {
                files.insert(name, path);
            }
        }
        files
    }
}

/// Returns the `place` that `addr2line` has printed, as a path from the top of the `source`.
fn relative_to<'a>(source: &str, place: &'a str) -> &'a str {
    let place = place.strip_prefix(source).unwrap_or(place);
    place.trim_start_matches("./")
}

/// One instruction that a kernel's message refers to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Frame<'a> {
    module: Option<&'a str>,
    function: &'a str,
    /// The offset of a byte of the instruction within its function.
    offset: u64,
    /// The distance from the function to the next, which tells functions of one name apart.
    size: u64,
}

impl<'a> Frame<'a> {
    /// Returns the first frame in `line`. A frame after a question mark is left out, since the
    /// kernel has only guessed that one from stale words on the stack.
    fn in_line(line: &'a str) -> Option<Self> {
        let (before, after) = line.split_once("+0x")?;
        let is_name = |c: char| c.is_ascii_alphanumeric() || "_.$".contains(c);
        let lead = before.trim_end_matches(is_name);
        let function = &before[lead.len()..];
        let (offset, after) = after.split_once("/0x")?;
        let rest = after.trim_start_matches(|c: char| c.is_ascii_hexdigit());
        let size = u64::from_str_radix(&after[..after.len() - rest.len()], 16).ok()?;
        let offset = u64::from_str_radix(offset, 16).ok()?;
        if function.is_empty() || lead.ends_with("? ") {
            return None;
        }
        // Most frames are return addresses, which belong to the instruction after the call.
        let is_exact = lead.contains("RIP: ") || lead.contains("WARNING: ");
        let module = rest.strip_prefix(" [");
        Some(Self {
            module: module.and_then(|module| module.split([' ', ']']).next()),
            function,
            offset: offset.saturating_sub(u64::from(!is_exact)),
            size,
        })
    }
}

/// How the addresses in a file are meant.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Addressing {
    /// The file has been linked, as vmlinux has.
    Absolute,
    /// Each section counts from 0, as in a module.
    BySection,
}

/// One function in the symbol table of an [`Object`].
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Function {
    section: String,
    address: u64,
    name: String,
}

/// The kernel or one of its modules.
struct Object<'a> {
    file: &'a Path,
    addressing: Addressing,
    /// The functions, in the order of their sections and addresses.
    functions: Vec<Function>,
}

impl<'a> Object<'a> {
    fn read(file: &'a Path, addressing: Addressing) -> Result<Self> {
        let table = run_tool(Command::new("objdump").arg("--syms").arg(file), "binutils")?;
        // A function's line is like `0000000000000040 l     F .text<TAB>000000000000001b name`.
        let parse = |line: &str| {
            let (place, size_and_name) = line.split_once('\t')?;
            let (address_and_flags, section) = place.split_once(" F ")?;
            let address = address_and_flags.split(' ').next()?;
            Some(Function {
                section: section.into(),
                address: u64::from_str_radix(address, 16).ok()?,
                name: size_and_name.rsplit(' ').next()?.into(),
            })
        };
        let mut functions = Vec::from_iter(table.lines().filter_map(parse));
        functions.sort();
        Ok(Self {
            file,
            addressing,
            functions,
        })
    }

    /// Returns the function that `frame` is in, or `None` if that is not certain.
    fn function_of(&self, frame: &Frame) -> Option<&Function> {
        let numbered = self.functions.iter().enumerate();
        let mut found = Vec::from_iter(numbered.filter(|(_, own)| own.name == frame.function));
        if found.len() > 1 {
            found.retain(|&(index, own)| {
                let mut later = self.functions[index..].iter();
                let next = later.find(|next| next.address != own.address);
                next.is_some_and(|next| next.address.wrapping_sub(own.address) == frame.size)
            });
        }
        match found[..] {
            [(_, function)] => Some(function),
            _ => None,
        }
    }

    /// Returns the places of those of `frames` that have any. A frame has several if its code was
    /// inlined, and the innermost comes first.
    fn locate<'f>(
        &self,
        frames: impl Iterator<Item = Frame<'f>>,
    ) -> Result<Vec<(Frame<'f>, Vec<String>)>> {
        let mut by_section: BTreeMap<Option<&str>, Vec<(Frame, u64)>> = BTreeMap::new();
        for frame in frames {
            if let Some(function) = self.function_of(&frame) {
                let section = Some(function.section.as_str());
                let section = section.filter(|_| self.addressing == Addressing::BySection);
                let address = function.address.wrapping_add(frame.offset);
                by_section
                    .entry(section)
                    .or_default()
                    .push((frame, address));
            }
        }
        let mut located = Vec::new();
        for (section, frames) in by_section {
            let mut command = Command::new("addr2line");
            command
                .args(["--addresses", "--inlines", "-e"])
                .arg(self.file);
            command.args(section.map(|section| format!("--section={section}")));
            command.args(frames.iter().map(|(_, address)| format!("{address:#x}")));
            let chains = chains_in(&run_tool(&mut command, "binutils")?);
            located.extend(frames.into_iter().map(|(frame, _)| frame).zip(chains));
        }
        located.retain(|(_, chain)| !chain.is_empty());
        Ok(located)
    }

    /// Returns the directory in which the compiler saw the kernel's source, with a closing slash.
    fn source_directory(&self) -> Result<String> {
        let (function, file) = LANDMARK;
        let landmark = Frame {
            module: None,
            function,
            offset: 0,
            size: 0,
        };
        let located = self.locate([landmark].into_iter())?;
        let place = located.first().and_then(|(_, chain)| chain.last());
        let directory = place.and_then(|place| place.rsplit_once(file));
        Ok(directory.map_or("", |(directory, _)| directory).to_owned())
    }
}

/// Returns the places for each address in the `output` of `addr2line`, which prints an address and
/// then a line for each of its places.
fn chains_in(output: &str) -> Vec<Vec<String>> {
    let mut chains: Vec<Vec<String>> = Vec::new();
    for line in output.lines() {
        // A place may be followed by a note such as ` (discriminator 1)`.
        let place = line.split(" (").next().unwrap_or(line);
        let is_known = !place.ends_with(":?") && !place.ends_with(":0");
        match chains.last_mut() {
            _ if line.starts_with("0x") => chains.push(Vec::new()),
            Some(chain) if is_known => chain.push(place.into()),
            _ => {}
        }
    }
    chains
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn a_frame_is_the_call_before_a_return_address_and_a_guess_is_none() {
        let frame = |line| Frame::in_line(line).map(|own| (own.module, own.function, own.offset));
        assert_eq!(
            frame("[ 1.5]  f.cold+0x1a/0x40"),
            Some((None, "f.cold", 0x19))
        );
        let rip = "RIP: 0010:nvme_irq+0x1a/0x40 [nvme 0123abcd]";
        assert_eq!(frame(rip), Some((Some("nvme"), "nvme_irq", 0x1a)));
        assert_eq!(frame("[ 1.5]  ? f+0x1a/0x40"), None);
        assert_eq!(frame("offset base+0x10 is wrong"), None);
    }

    #[test]
    fn frames_of_the_kernel_and_of_a_module_get_their_lines_from_the_top_of_the_source() {
        let tree = tempfile::tempdir().unwrap();
        for (path, text) in [
            (
                "init/main.c",
                "void start_kernel(void) {}\n\nvoid idle(void) {}\n",
            ),
            // The two functions both have the address 0, each in its own section.
            (
                "drivers/a-b.c",
                "void first(void) {}\n\
                 __attribute__((section(\".init.text\"))) void probe(void) {}\n",
            ),
        ] {
            fs::create_dir(tree.path().join(path).parent().unwrap()).unwrap();
            fs::write(tree.path().join(path), text).unwrap();
        }
        let build = "cc -g -nostdlib -static -e start_kernel -o vmlinux init/main.c && \
                     cc -g -c -o drivers/a-b.ko drivers/a-b.c";
        let mut shell = Command::new("sh");
        run_tool(shell.args(["-c", build]).current_dir(&tree), "gcc").unwrap();

        let symbols = Symbols::new(tree.path().join("vmlinux"), Some(tree.path().into()));
        let messages = " idle+0x2/0x7\r\n probe+0x2/0x7 [a_b]\n gone+0x2/0x7\n first+0x2/0x7 [c]\n";
        assert_eq!(
            symbols.locate_frames(messages),
            " idle+0x2/0x7 at init/main.c:3\n probe+0x2/0x7 [a_b] at drivers/a-b.c:2\n \
             gone+0x2/0x7\n first+0x2/0x7 [c]\n"
        );
    }
}
