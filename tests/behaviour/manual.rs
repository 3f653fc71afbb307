//! Every link of the documentation leads somewhere, and a page's links lead to the same place in rustdoc.

use std::fs;
use std::path::{Path, PathBuf};

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn pages_in(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths
        .flat_map(|path| if path.is_dir() { pages_in(&path) } else { vec![path] })
        .filter(|path| path.extension().is_some_and(|extension| extension == "md"))
        .collect()
}

/// A page without its blocks of code.
fn prose(page: &Path) -> String {
    fs::read_to_string(page).unwrap().split("```").step_by(2).collect()
}

fn inline_targets(prose: &str) -> impl Iterator<Item = &str> {
    prose.split("](").skip(1).map(|rest| rest.split(')').next().unwrap())
}

/// The label and the target of each line such as `[label]: target`.
fn definitions(prose: &str) -> impl Iterator<Item = (&str, &str)> {
    prose.lines().filter_map(|line| line.strip_prefix('[')?.split_once("]: "))
}

fn has_heading(page: &Path, anchor: &str) -> bool {
    prose(page).lines().filter(|line| line.starts_with('#')).any(|heading| {
        let words = heading.trim_start_matches(['#', ' ']).to_lowercase().replace(' ', "-");
        words.replace(|sign: char| !sign.is_alphanumeric() && !"-_".contains(sign), "") == anchor
    })
}

#[test]
fn each_link_has_its_file_and_its_heading() {
    let mut pages = vec![root().join("README.md"), root().join("CHANGELOG.md")];
    pages.extend(pages_in(&root().join("docs")));
    pages.extend(pages_in(&root().join("examples")));
    for page in pages {
        let prose = prose(&page);
        let targets = inline_targets(&prose).chain(definitions(&prose).map(|(_, target)| target));
        for target in targets.filter(|target| !target.starts_with("https://")) {
            let (file, anchor) = target.split_once('#').unwrap_or((target, ""));
            let file = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let is_there = file.exists() && (anchor.is_empty() || has_heading(&file, anchor));
            assert!(is_there, "{} links to {target}", page.display());
        }
    }
}

#[test]
fn the_links_of_a_page_that_is_a_module_lead_to_the_same_place_in_rustdoc() {
    let (manual, docs) = (root().join("src/manual"), root().join("docs").canonicalize().unwrap());
    let in_rustdoc = prose(&manual.join("links.md"));
    let modules = fs::read_to_string(manual.join("mod.rs")).unwrap();
    let pages: Vec<_> = modules.split('"').filter(|text| text.starts_with("../../docs/")).collect();
    assert!(pages.len() >= 9, "{pages:?}");

    for page in pages.into_iter().map(|page| manual.join(page)) {
        let prose = prose(&page);
        for target in inline_targets(&prose) {
            assert!(target.starts_with('#'), "{}: make {target} a reference", page.display());
        }
        for (label, target) in definitions(&prose) {
            let (file, anchor) = target.split_at(target.find('#').unwrap_or(target.len()));
            let file = page.with_file_name(file).canonicalize().unwrap().with_extension("");
            let expected = match file.strip_prefix(&docs) {
                Ok(name) => {
                    format!("crate::manual::{}{anchor}", name.to_str().unwrap().replace('/', "::"))
                }
                Err(_) => format!("crate::{label}"),
            };
            let found = definitions(&in_rustdoc).find(|(name, _)| *name == label);
            assert_eq!(found, Some((label, expected.as_str())), "in links.md");
        }
    }
}
