//! What a put leaves out. Patterns are the lines of a `.gitignore` at the top of the source, and people
//! also write them as they would type a path.

use std::path::Path;

use ignore::gitignore::{Gitignore, GitignoreBuilder};

use crate::error::{ErrorKind, Result};

/// A warning names this many patterns.
const NAMED_MAX: usize = 10;

/// A pattern that looks like the path of one thing, and has matched nothing so far.
#[derive(Clone)]
struct Unmatched {
    given: String,
    /// Without its first slash.
    path: String,
    matcher: Gitignore,
}

#[derive(Clone)]
pub(crate) struct Excludes {
    matcher: Gitignore,
    unmatched: Vec<Unmatched>,
}

fn matcher<'a>(lines: impl IntoIterator<Item = &'a str>) -> Result<Gitignore> {
    let invalid = |error| {
        ErrorKind::Invalid
            .because(format!("an exclude pattern is wrong: {error}; write it as in a .gitignore file"))
    };
    let mut builder = GitignoreBuilder::new("");
    lines.into_iter().try_for_each(|line| builder.add_line(None, line).map(drop)).map_err(invalid)?;
    builder.build().map_err(invalid)
}

/// The ways in which a path to something in `source` can start, without a last slash.
fn spellings(source: &Path) -> Vec<String> {
    let absolute = [std::path::absolute(source).ok(), source.canonicalize().ok()];
    let mut paths = Vec::from_iter([Some(source.to_owned())].into_iter().chain(absolute.clone()).flatten());
    paths.extend(source.strip_prefix(".").ok().map(Path::to_owned));
    paths.extend(source.is_relative().then(|| Path::new(".").join(source)));
    if let Some(home) = std::env::home_dir() {
        paths.extend(
            absolute
                .iter()
                .flatten()
                .filter_map(|path| Some(Path::new("~").join(path.strip_prefix(&home).ok()?))),
        );
    }
    let texts = paths.iter().filter_map(|path| Some(path.to_str()?.trim_end_matches('/').to_owned()));
    texts.filter(|text| !text.is_empty()).collect()
}

/// `pattern` as from the top of `source`. One that names something there as it stands keeps that meaning.
fn from_top(pattern: &str, source: &Path, spellings: &[String]) -> String {
    let mut pattern = pattern.to_owned();
    while pattern.contains("//") || pattern.contains("/./") {
        pattern = pattern.replace("//", "/").replace("/./", "/");
    }
    let first = pattern.split('/').find(|part| !matches!(*part, "" | ".")).unwrap_or_default();
    let has_meaning = first != ".." && source.join(first).symlink_metadata().is_ok();
    let inside = spellings.iter().filter(|_| !has_meaning).map(String::as_str).chain(["."]);
    let mut rests = inside.filter_map(|start| pattern.strip_prefix(start)).filter(|rest| rest.len() > 1);
    rests.find(|rest| rest.starts_with('/')).unwrap_or(&pattern).to_owned()
}

impl Excludes {
    pub(crate) fn new(patterns: &[String], source: &Path) -> Result<Self> {
        let spellings = spellings(source);
        let mut lines = Vec::new();
        let mut unmatched = Vec::new();
        for given in patterns.iter().filter(|given| !given.starts_with('#')) {
            if let Some(pattern) = given.strip_prefix('!') {
                lines.push(format!("!{}", from_top(pattern, source, &spellings)));
                continue;
            }
            let line = from_top(given, source, &spellings);
            let bare = line.trim_end().trim_end_matches('/');
            // A name or a wildcard that may be anywhere is often in a list only in case.
            let is_path = bare.trim_start_matches("**/").contains(['/', '\\']);
            if is_path || bare.starts_with(['~', '"', '\'', '$', ' ']) {
                let path = bare.trim_start_matches('/').to_owned();
                unmatched.push(Unmatched { given: given.clone(), path, matcher: matcher([&*line])? });
            }
            lines.push(line);
        }
        Ok(Self { matcher: matcher(lines.iter().map(String::as_str))?, unmatched })
    }

    /// Whether to leave out what is at `path`, from the top of the source.
    pub(crate) fn leave_out(&mut self, path: &Path, is_folder: bool) -> bool {
        let is_left_out = self.matcher.matched(path, is_folder).is_ignore();
        if is_left_out {
            self.unmatched.retain(|pattern| {
                !pattern.matcher.matched(path, is_folder).is_ignore()
                    && !Path::new(&pattern.path).starts_with(path)
            });
        }
        is_left_out
    }

    /// After the walk: what to tell the user of paths that were to be left out, and were not found.
    pub(crate) fn warning(&self) -> Option<String> {
        let named = Vec::from_iter(
            self.unmatched.iter().take(NAMED_MAX).map(|pattern| format!("`{}`", pattern.given)),
        );
        let more = match self.unmatched.len() - named.len() {
            0 => String::new(),
            more => format!(" and {more} more"),
        };
        (!named.is_empty()).then(|| {
            format!(
                "nothing was left out for {}{more}: an exclude pattern with a slash is a path from the top of the source",
                named.join(", ")
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_works_however_it_is_typed_or_is_warned_about() {
        let dir = tempfile::tempdir().unwrap();
        let source = dir.path().join("src");
        std::fs::create_dir_all(source.join("a/private")).unwrap();
        let outcome = |pattern: &str| {
            let mut excludes = Excludes::new(&[pattern.to_owned()], &source).unwrap();
            (excludes.leave_out(Path::new("a/private"), true), excludes.warning().is_some())
        };
        let full = source.display();
        for pattern in [
            "private",
            "/a/private",
            "./a/private/",
            "a//private",
            &format!("{full}/a/private"),
            &format!("{full}/./*/private"),
        ] {
            assert_eq!(outcome(pattern), (true, false), "{pattern}");
        }
        for pattern in [
            "/private",
            "./private",
            "../src/a/private",
            "a\\private",
            "\"private\"",
            "/elsewhere/a/private",
            &format!("{full}2/a/private"),
        ] {
            assert_eq!(outcome(pattern), (false, true), "{pattern}");
        }
        for pattern in ["*.tmp", "node_modules/", "**/.cache", "# a/comment", ""] {
            assert_eq!(outcome(pattern), (false, false), "{pattern}");
        }
    }

    #[test]
    fn a_pattern_that_names_something_as_it_stands_keeps_that_meaning() {
        let dir = tempfile::tempdir().unwrap();
        let spellings = ["/data".to_owned()];
        assert_eq!(from_top("/data/x", dir.path(), &spellings), "/x");
        std::fs::create_dir(dir.path().join("data")).unwrap();
        assert_eq!(from_top("/data/x", dir.path(), &spellings), "/data/x");
    }
}
