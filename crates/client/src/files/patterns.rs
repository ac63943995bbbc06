//! Patterns that pick paths out of a snapshot. They are written as in a `.gitignore` file, but only one that
//! starts with a slash is tied to the top.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use ignore::gitignore::{Gitignore, GitignoreBuilder};

use crate::error::{ErrorKind, Result};
use crate::index::snapshot::Summary;

#[derive(Clone)]
pub(crate) struct Patterns {
    /// `None` picks everything.
    matcher: Option<Gitignore>,
    set_bytes: usize,
}

impl Patterns {
    /// A pattern may also start with the path that the snapshot was taken of.
    pub(crate) fn new(patterns: &[String], summary: &Summary) -> Result<Self> {
        let invalid = |error| {
            ErrorKind::Invalid
                .because(format!("a pattern is wrong: {error}; write it as in a .gitignore file"))
        };
        let source = String::from_utf8_lossy(&summary.source);
        let mut builder = GitignoreBuilder::new("");
        for given in patterns {
            let (sign, pattern) = given.strip_prefix('!').map_or(("", &given[..]), |pattern| ("!", pattern));
            let pattern = pattern.strip_prefix('.').filter(|rest| rest.starts_with('/')).unwrap_or(pattern);
            let from_source =
                pattern.strip_prefix(&*source).filter(|rest| rest.starts_with('/') || rest.is_empty());
            for pattern in [pattern].into_iter().chain(from_source.filter(|_| !source.is_empty())) {
                let line = match pattern {
                    "" | "/" | "." => format!("{sign}*"),
                    _ if pattern.starts_with('/') => format!("{sign}{pattern}"),
                    _ => format!("{sign}**/{pattern}"),
                };
                builder.add_line(None, &line).map_err(invalid)?;
            }
        }
        let matcher = (!patterns.is_empty()).then(|| builder.build()).transpose().map_err(invalid)?;
        Ok(Self { matcher, set_bytes: summary.set.len() })
    }

    /// A snapshot of one file is matched by its set's last part.
    fn path<'a>(&self, name: &'a [u8], is_folder: bool) -> Option<&'a Path> {
        let own = || name.rsplit(|byte| *byte == b'/').next().filter(|_| !is_folder);
        let path = Path::new(OsStr::from_bytes(name.get(self.set_bytes + 1..).or_else(own)?));
        path.is_relative().then_some(path)
    }

    /// Whether they match the vault's `name` itself.
    pub(crate) fn matches(&self, name: &[u8], is_folder: bool) -> bool {
        let Some(matcher) = &self.matcher else { return true };
        self.path(name, is_folder).is_some_and(|path| matcher.matched(path, is_folder).is_ignore())
    }

    /// Whether they match it, or a folder that it is in.
    pub(crate) fn covers(&self, name: &[u8], is_folder: bool) -> bool {
        let Some(matcher) = &self.matcher else { return true };
        self.path(name, is_folder)
            .is_some_and(|path| matcher.matched_path_or_any_parents(path, is_folder).is_ignore())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_matches_at_any_depth_unless_it_starts_at_the_top() {
        let summary =
            Summary { set: b"web".to_vec().into(), source: b"/srv".to_vec().into(), ..Summary::default() };
        let covers = |pattern: &str| {
            Patterns::new(&[pattern.to_owned()], &summary).unwrap().covers(b"web/etc/nginx/site.conf", false)
        };
        for pattern in
            ["*.conf", "nginx", "nginx/", "nginx/*.conf", "/etc", "./etc/nginx", "/srv/etc", "/srv", "/"]
        {
            assert!(covers(pattern), "{pattern}");
        }
        for pattern in ["/nginx", "site", "web", "etc/*.conf", "site.conf/", "/sr"] {
            assert!(!covers(pattern), "{pattern}");
        }
    }
}
