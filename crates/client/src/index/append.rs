//! What the commit of an append key may say.

use serde_bytes::ByteBuf;

use crate::heads::chain::Format;
use crate::index::op::{IndexOp, is_name, is_under};
use crate::index::snapshot::is_set_name;

enum Stage {
    /// No name has been changed, and no snapshot begun.
    Start,
    Put,
    /// Between the beginning of this set's snapshot and its summary.
    Snapshot(ByteBuf),
    AfterSnapshot,
}

/// Goes through the ops of one commit.
pub(crate) struct AppendRules {
    format: Format,
    stage: Stage,
    last_name: ByteBuf,
}

impl AppendRules {
    pub(crate) fn new(format: Format) -> Self {
        Self { format, stage: Stage::Start, last_name: ByteBuf::new() }
    }

    /// Whether `op` may come next.
    pub(crate) fn allow(&mut self, op: &IndexOp) -> bool {
        if self.format == Format::One && !op.is_version_1() {
            return false;
        }
        match (op, &self.stage) {
            (IndexOp::BeginSnapshot(set), Stage::Start) => {
                self.stage = Stage::Snapshot(set.clone());
                is_set_name(set)
            }
            (IndexOp::Snapshot(summary), Stage::Snapshot(set)) => {
                let is_allowed = summary.set == *set && summary.given_time.is_none() && summary.fits();
                self.stage = Stage::AfterSnapshot;
                is_allowed
            }
            // A snapshot may say that a name is absent, since that frees nothing.
            (IndexOp::Remove(name), Stage::Snapshot(set)) => {
                is_name(name) && is_under(name, set) && self.is_in_order(name)
            }
            (IndexOp::Put(name, _), Stage::Snapshot(set)) => {
                op.only_adds() && is_under(name, set) && self.is_in_order(name)
            }
            (IndexOp::Change(..), Stage::Snapshot(_))
            | (IndexOp::Put(..) | IndexOp::Remove(_) | IndexOp::Change(..), Stage::AfterSnapshot) => false,
            (IndexOp::Put(name, _) | IndexOp::Change(name, ..), _) => {
                self.stage = Stage::Put;
                op.only_adds() && self.is_in_order(name)
            }
            (IndexOp::Remove(_), _) => {
                self.stage = Stage::Put;
                op.only_adds()
            }
            _ => op.only_adds(),
        }
    }

    /// Whether the commit may end here.
    pub(crate) fn allow_end(&self) -> bool {
        !matches!(self.stage, Stage::Snapshot(_))
    }

    /// Each name at most once, so that one commit cannot pile up versions of it.
    fn is_in_order(&mut self, name: &ByteBuf) -> bool {
        std::mem::replace(&mut self.last_name, name.clone()) < *name
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::index::op::{Content, Entry, Origin};
    use crate::index::snapshot::Summary;

    /// Each op is a sign and a name: `(` begins a snapshot, `)` ends it, `@` ends it with a time of its own.
    fn allows(format: Format, ops: &str) -> bool {
        let mut rules = AppendRules::new(format);
        let op = |text: &str| {
            let name = ByteBuf::from(text[1..].to_owned().into_bytes());
            let summary =
                |given_time| Box::new(Summary { set: name.clone(), given_time, ..Summary::default() });
            match &text[..1] {
                "(" => IndexOp::BeginSnapshot(name),
                ")" => IndexOp::Snapshot(summary(None)),
                "@" => IndexOp::Snapshot(summary(Some(5))),
                "+" => IndexOp::Put(name, Entry::new(Content::Folder)),
                "|" => IndexOp::Put(name, Entry::new(Content::Fifo)),
                "-" => IndexOp::Remove(name),
                "m" => IndexOp::Change(name, None, Origin::Marker),
                "v" => IndexOp::Change(name, None, Origin::Vacated),
                "p" => IndexOp::Change(name, Some(Entry::new(Content::Folder)), Origin::Protected),
                _ => IndexOp::Forget(1),
            }
        };
        ops.split(' ').all(|text| rules.allow(&op(text))) && rules.allow_end()
    }

    #[test]
    fn names_are_removed_only_inside_a_snapshot_of_their_set() {
        for ops in ["(s +s -s/a +s/b )s", "(s )s", "+a +b -/upload", "|pipe"] {
            assert!(allows(Format::Two, ops), "{ops}");
        }
        for ops in [
            "-s/a",
            "(s -t )s",
            "(s -s.a )s",
            "(s +t )s",
            "(s -s/a",
            "(s )s -s/a",
            "(s )t",
            "(s @s",
            "+s (s )s",
            "(s )s (t )t",
            ")s",
            "( )",
            "(s -s/a -s/a )s",
            "+b +a",
            "f",
        ] {
            assert!(!allows(Format::Two, ops), "{ops}");
        }
    }

    #[test]
    fn it_may_add_markers_and_locks_and_take_no_lock_away_in_any_format() {
        let lock = "/.marks/a\u{1}0000000000000001\u{1}lock-0000000000000009-x";
        assert!(allows(Format::Two, &format!("+{lock} ma mb")));
        for ops in [&format!("-{lock}"), "va", "p/a", "m/a", "ma ma", "(s ms )s"] {
            assert!(!allows(Format::One, ops) && !allows(Format::Two, ops), "{ops}");
        }
    }

    #[test]
    fn a_commit_of_version_1_is_judged_as_that_release_judges_it() {
        assert!(allows(Format::One, "+a -/upload"));
        assert!(!allows(Format::One, "(s )s") && !allows(Format::One, "|pipe"));
    }
}
