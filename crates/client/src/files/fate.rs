//! Deciding about the versions that a prune's rules do not count.
//!
//! These are discarded versions, an append key's removals, and those that only repeat a version or fill its place.
//! If `--keep-last` counted them, they could push real versions out.

use std::collections::BTreeMap;

use crate::files::retain::Rules;
use crate::index::marks::Marks;
use crate::index::op::{Origin, Version, is_under};

/// What becomes of a version, unless a lock or a snapshot holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fate {
    ByRules,
    Stays,
    Goes,
    /// It shares the fate of the newer version at this position in the list, which has reinstated it.
    Like(usize),
}

/// For each of a name's versions, newest first.
pub(super) fn fates(
    rules: Rules<'_>,
    name: &[u8],
    versions: &[Version],
    marks: &BTreeMap<u64, Marks>,
) -> Vec<Fate> {
    let may_discard = rules.drops_discarded && is_under(name, &rules.options.name);
    let mut reinstated = BTreeMap::new();
    let fate = |(at, version): (usize, &Version)| {
        let number = version.origin.version_of(version.commit);
        let is_current = at == 0 && version.entry.is_some();
        if let Some(commit) =
            number.and_then(|number| marks.get(&number)?.discarded_by).filter(|_| !is_current)
        {
            return if may_discard && !rules.is_recent(commit) { Fate::Goes } else { Fate::Stays };
        }
        if let Some(newer) = number.and_then(|number| reinstated.get(&number)) {
            return Fate::Like(*newer);
        }
        match version.origin {
            Origin::Reinstated(first) => _ = reinstated.insert(first, at),
            Origin::Vacated => return Fate::Goes,
            Origin::Marker if !rules.options.force => return Fate::Stays,
            Origin::OwnersMarker if !rules.may_drop_versions() => return Fate::Stays,
            _ => {}
        }
        Fate::ByRules
    };
    versions.iter().enumerate().map(fate).collect()
}
