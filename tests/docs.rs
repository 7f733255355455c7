//! Checks that the manual's links, and the paths that it and the source mention, lead somewhere.

use std::fs;
use std::path::{Path, PathBuf};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// The files below a folder of the repository that have this extension.
fn files(folder: impl AsRef<Path>, extension: &str) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for entry in fs::read_dir(Path::new(ROOT).join(folder)).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            found.extend(files(path, extension));
        } else if path.extension().is_some_and(|own| own == extension) {
            found.push(path);
        }
    }
    found.sort();
    found
}

fn pages() -> Vec<PathBuf> {
    let mut pages = files("docs", "md");
    pages.extend(["README.md", "CONTRIBUTING.md"].map(|name| Path::new(ROOT).join(name)));
    pages
}

fn read(path: &Path) -> String {
    fs::read_to_string(path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}

/// The lines of a page that are outside its fenced blocks.
fn prose(page: &str) -> impl Iterator<Item = &str> {
    let mut fenced = false;
    page.lines().filter(move |line| {
        let is_fence = line.trim_start().starts_with("```");
        fenced ^= is_fence;
        !fenced && !is_fence
    })
}

/// The targets of a page's relative links and images.
fn links(page: &str) -> impl Iterator<Item = &str> {
    prose(page)
        .flat_map(|line| line.split("](").skip(1))
        .filter_map(|rest| Some(rest.split_once(')')?.0))
        .filter(|target| !target.contains("://"))
}

/// The anchors that GitHub gives a page's headings, without those of repeated headings.
fn anchors(page: &str) -> impl Iterator<Item = String> {
    let headings = prose(page).filter(|line| line.starts_with('#'));
    headings.map(|heading| {
        let title = heading.trim_start_matches('#').trim().to_lowercase();
        let is_kept = |c: &char| c.is_alphanumeric() || "-_".contains(*c);
        title.replace(' ', "-").chars().filter(is_kept).collect()
    })
}

fn resolves(page: &Path, link: &str) -> bool {
    let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
    let target = match file {
        "" => page.to_owned(),
        _ => page.parent().unwrap().join(file),
    };
    target.exists() && (anchor.is_empty() || anchors(&read(&target)).any(|own| own == anchor))
}

/// The words of a text that name a page below docs/ or a Rust file below src/.
fn mentioned_paths(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_ascii_alphanumeric() && !"/._-".contains(c))
        .map(|word| word.trim_end_matches('.'))
        .filter(|word| {
            (word.starts_with("docs/") && word.ends_with(".md"))
                || (word.starts_with("src/") && word.ends_with(".rs"))
        })
}

fn complaint(file: &Path, target: &str) -> String {
    format!("{}: {target}\n", file.strip_prefix(ROOT).unwrap().display())
}

#[test]
fn every_relative_link_and_anchor_resolves() {
    let mut broken = String::new();
    for page in pages() {
        for link in links(&read(&page)).filter(|link| !resolves(&page, link)) {
            broken += &complaint(&page, link);
        }
    }
    assert!(broken.is_empty(), "broken links:\n{broken}");
}

#[test]
fn every_mentioned_path_exists() {
    let mut missing = String::new();
    for file in pages().into_iter().chain(files("src", "rs")) {
        let text = read(&file);
        for path in mentioned_paths(&text).filter(|path| !Path::new(ROOT).join(path).exists()) {
            missing += &complaint(&file, path);
        }
    }
    assert!(missing.is_empty(), "missing files:\n{missing}");
}

#[test]
fn the_index_lists_every_page() {
    let docs = Path::new(ROOT).join("docs");
    let index = docs.join("README.md");
    let listed = Vec::from_iter(links(&read(&index)).map(|link| docs.join(link)));
    for page in files("docs", "md") {
        assert!(
            page == index || listed.contains(&page),
            "docs/README.md does not list {}",
            page.display()
        );
    }
}
