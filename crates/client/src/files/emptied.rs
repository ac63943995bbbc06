//! Noticing that a file or a folder has been stored as empty, as an unmounted disk or a dump that died is.
//!
//! A name is *empty* if there is nothing at or under it but folders and files of no bytes.

use crate::error::Result;
use crate::index::op::{Action, Content, Entry, is_past, is_under};
use crate::index::reader::Index;

/// Whether an entry keeps its name, and the folders above it, from being empty.
pub(super) fn is_content(entry: &Entry) -> bool {
    match &entry.content {
        Content::Folder => false,
        Content::File(root, _) => root.bytes() > 0,
        _ => true,
    }
}

/// If `name` was empty after the commit `at`, and a put had made it so: the commit that left it as it was before.
pub(super) fn last_with_content(index: &Index, name: &[u8], at: u64) -> Result<Option<u64>> {
    for found in index.view(name, b"", at) {
        if is_content(&found?.entry) {
            return Ok(None);
        }
    }
    // The newest commit that took content away, and whether it did so by removing a name.
    let mut emptying: Option<(u64, bool)> = None;
    let mut commits = std::collections::BTreeSet::new();
    // Each name's versions come newest first. These describe the row before: its name and, if it had no content,
    // what `emptying` would be for it.
    let mut newer_name = Vec::new();
    let mut newer_emptying = None;
    for row in index.versions(name) {
        let (inner, version) = row?;
        if version.commit > at {
            continue;
        }
        commits.insert(version.commit);
        let has_content = version.entry.as_ref().is_some_and(is_content);
        if has_content && newer_name == inner {
            emptying = emptying.max(newer_emptying);
        }
        newer_name = inner;
        newer_emptying = (!has_content).then_some((version.commit, version.entry.is_none()));
    }
    let Some((emptying, by_removal)) = emptying else { return Ok(None) };

    // A put removes names only under the one that it was given. Other removals were asked for one by one.
    let is_put = index.logged(emptying)?.is_none_or(|commit| {
        matches!(commit.action, Action::Put | Action::Backup)
            && (!by_removal || (!commit.name.is_empty() && is_under(name, &commit.name)))
    });
    for version in index.history(name, at) {
        let commit = version?.commit;
        if commit < emptying {
            break;
        }
        if index.logged(commit)?.is_some_and(|commit| commit.action == Action::Remove) {
            return Ok(None);
        }
    }
    Ok(commits.range(..emptying).next_back().copied().filter(|_| is_put))
}

/// A name that a put's source has, and that is empty so far.
struct Candidate {
    name: Vec<u8>,
    had_content: bool,
}

/// Finds the names that a put empties, as its names and the vault's go by in order.
#[derive(Default)]
pub(super) struct EmptyNames {
    open: Vec<Candidate>,
    found: Vec<Vec<u8>>,
    /// Whether the source has any content at all.
    pub has_content: bool,
}

impl EmptyNames {
    /// The source has `name`, and it is no content itself.
    pub(super) fn source_has_empty(&mut self, name: &[u8]) {
        self.close(Some(name));
        self.open.push(Candidate { name: name.to_vec(), had_content: false });
    }

    /// The source has content at `name`, or something that could not be read.
    pub(super) fn source_has_content(&mut self, name: &[u8]) {
        self.close(Some(name));
        self.has_content = true;
        self.open.retain(|candidate| !is_under(name, &candidate.name));
    }

    /// The vault has content at `name`.
    pub(super) fn vault_has_content(&mut self, name: &[u8]) {
        for candidate in self.open.iter_mut().filter(|candidate| is_under(name, &candidate.name)) {
            candidate.had_content = true;
        }
    }

    /// The outermost names that have lost all their content.
    pub(super) fn finish(mut self) -> Vec<Vec<u8>> {
        self.close(None);
        self.found.sort();
        self.found
    }

    fn close(&mut self, next: Option<&[u8]>) {
        while let Some(Candidate { name, had_content }) =
            self.open.pop_if(|candidate| next.is_none_or(|next| is_past(next, &candidate.name)))
        {
            if had_content {
                while self.found.pop_if(|inner| is_under(inner, &name)).is_some() {}
                self.found.push(name);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each step is a name after a sign: `0` empty in the source, `+` content there, `-` content in the vault.
    fn found(steps: &str) -> Vec<String> {
        let mut names = EmptyNames::default();
        for (sign, name) in steps.split(' ').map(|step| step.split_at(1)) {
            match sign {
                "0" => names.source_has_empty(name.as_bytes()),
                "+" => names.source_has_content(name.as_bytes()),
                _ => names.vault_has_content(name.as_bytes()),
            }
        }
        names.finish().into_iter().map(|name| String::from_utf8(name).unwrap()).collect()
    }

    #[test]
    fn only_the_outermost_names_that_lost_all_content_are_found() {
        assert_eq!(found("0t 0t/a +t/a.txt 0t/a/b -t/a/b/c 0t/log -t/log 0t/new"), ["t/a", "t/log"]);
        assert_eq!(found("0t 0t/a -t/a/gone +t/a/kept 0t/b -t/b.txt"), [""; 0]);
        assert_eq!(found("0t 0t/lost+found -t/old"), ["t"]);
    }
}
