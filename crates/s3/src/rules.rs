//! The rules of a lifecycle: which are allowed, and when they make something due.

use std::collections::BTreeSet;

use s3s::S3ErrorCode::{InvalidArgument, InvalidRequest, MalformedXML, NotImplemented};
use s3s::dto::{LifecycleExpiration, LifecycleRule, LifecycleRuleFilter, NoncurrentVersionExpiration};

use crate::fault::{Outcome, refuse};
use crate::tags::Tags;
use crate::time::{DAY_MILLIS, millis};

const RULES_MAX: usize = 1000;
const ID_CHARACTERS_MAX: usize = 255;
const FILTER_TAGS_MAX: usize = 10;
const NEWER_VERSIONS_MAX: i32 = 100;

/// What a rule's filter looks at. A delete marker and an upload have no size.
pub(crate) struct Subject<'a> {
    pub key: &'a str,
    pub bytes: Option<u64>,
    pub tags: &'a Tags,
}

#[derive(Debug, Default)]
struct Filter {
    prefix: String,
    tags: Tags,
    larger_than: Option<i64>,
    smaller_than: Option<i64>,
}

impl Filter {
    fn of(rule: &LifecycleRule) -> Outcome<Self> {
        let malformed = || {
            refuse(
                MalformedXML,
                "a rule has one Prefix or one Filter, and a Filter one condition; join several by And",
            )
        };
        let filter = match (&rule.prefix, &rule.filter) {
            (Some(_), Some(_)) => return malformed(),
            (prefix, None) => {
                return Ok(Self { prefix: prefix.clone().unwrap_or_default(), ..Self::default() });
            }
            (None, Some(filter)) => filter,
        };
        let LifecycleRuleFilter {
            and,
            object_size_greater_than: larger,
            object_size_less_than: smaller,
            prefix,
            tag,
        } = filter;
        if [and.is_some(), larger.is_some(), smaller.is_some(), prefix.is_some(), tag.is_some()]
            .iter()
            .filter(|is| **is)
            .count()
            > 1
        {
            return malformed();
        }
        let (prefix, tags, larger_than, smaller_than) = match and {
            Some(and) => (
                &and.prefix,
                and.tags.as_deref().unwrap_or_default(),
                and.object_size_greater_than,
                and.object_size_less_than,
            ),
            None => (prefix, tag.as_slice(), *larger, *smaller),
        };
        if larger_than.is_some_and(|bytes| bytes < 0)
            || smaller_than.is_some_and(|bytes| bytes <= larger_than.unwrap_or(0))
        {
            return refuse(
                InvalidArgument,
                "ObjectSizeLessThan must be more than ObjectSizeGreaterThan, and that not negative",
            );
        }
        Ok(Self {
            prefix: prefix.clone().unwrap_or_default(),
            tags: Tags::of_set(tags, FILTER_TAGS_MAX)?,
            larger_than,
            smaller_than,
        })
    }

    fn is_only_prefix(&self) -> bool {
        self.tags.0.is_empty() && self.larger_than.is_none() && self.smaller_than.is_none()
    }

    fn takes(&self, subject: &Subject<'_>) -> bool {
        let takes_object = |bytes: u64| {
            self.larger_than.is_none_or(|least| bytes > least as u64)
                && self.smaller_than.is_none_or(|most| bytes < most as u64)
                && self.tags.0.iter().all(|(key, value)| subject.tags.0.get(key) == Some(value))
        };
        subject.key.starts_with(&self.prefix) && subject.bytes.map_or(self.is_only_prefix(), takes_object)
    }
}

#[derive(Debug, Default)]
struct Rule {
    id: String,
    filter: Filter,
    days: Option<u64>,
    date_millis: Option<u64>,
    drops_lone_markers: bool,
    /// The days, and how many noncurrent versions are kept anyway.
    noncurrent: Option<(u64, usize)>,
    upload_days: Option<u64>,
}

fn days(count: Option<i32>, name: &str) -> Outcome<u64> {
    match count {
        None => refuse(MalformedXML, format!("the action lacks its {name}")),
        Some(count @ 1..) => Ok(count as u64),
        Some(_) => refuse(InvalidArgument, format!("{name} must be at least 1")),
    }
}

/// Amazon counts on to the next midnight in UTC.
fn after(start_millis: u64, days: u64) -> u64 {
    (start_millis / DAY_MILLIS + days + 1).saturating_mul(DAY_MILLIS)
}

impl Rule {
    fn of(given: &LifecycleRule) -> Outcome<Self> {
        if given.transitions.iter().flatten().count()
            + given.noncurrent_version_transitions.iter().flatten().count()
            > 0
        {
            return refuse(
                NotImplemented,
                "there is one storage class, so transitions are not supported; leave them out",
            );
        }
        let mut rule =
            Self { id: given.id.clone().unwrap_or_default(), filter: Filter::of(given)?, ..Self::default() };
        given.expiration.iter().try_for_each(|expiration| rule.take_expiration(expiration))?;
        if let Some(NoncurrentVersionExpiration { newer_noncurrent_versions: newer, noncurrent_days }) =
            given.noncurrent_version_expiration
        {
            if newer.is_some_and(|newer| !(1..=NEWER_VERSIONS_MAX).contains(&newer)) {
                return refuse(InvalidArgument, "NewerNoncurrentVersions is from 1 to 100");
            }
            rule.noncurrent = Some((days(noncurrent_days, "NoncurrentDays")?, newer.unwrap_or(0) as usize));
        }
        let abort = given.abort_incomplete_multipart_upload.as_ref();
        rule.upload_days =
            abort.map(|abort| days(abort.days_after_initiation, "DaysAfterInitiation")).transpose()?;
        match () {
            () if given.expiration.is_none() && rule.noncurrent.is_none() && abort.is_none() => {
                refuse(InvalidRequest, "each rule needs an action")
            }
            () if (abort.is_some() || rule.drops_lone_markers) && !rule.filter.is_only_prefix() => refuse(
                InvalidRequest,
                "a rule for uploads or delete markers can be filtered only by a prefix",
            ),
            () => Ok(rule),
        }
    }

    fn take_expiration(&mut self, expiration: &LifecycleExpiration) -> Outcome<()> {
        match (expiration.days, expiration.date.as_ref().map(millis), expiration.expired_object_delete_marker)
        {
            (count @ Some(_), None, None | Some(false)) => self.days = Some(days(count, "Days")?),
            (None, Some(date), None | Some(false)) if date % DAY_MILLIS == 0 => self.date_millis = Some(date),
            (None, Some(_), None | Some(false)) => {
                return refuse(InvalidArgument, "a Date must be at midnight in UTC");
            }
            (None, None, Some(drops)) => self.drops_lone_markers = drops,
            _ => {
                return refuse(
                    MalformedXML,
                    "an Expiration has one of Days, Date and ExpiredObjectDeleteMarker",
                );
            }
        }
        Ok(())
    }
}

/// The rules that are enabled. Times are in milliseconds since 1970.
#[derive(Debug, Default)]
pub(crate) struct Rules(Vec<Rule>);

impl Rules {
    pub(crate) fn of(given: &[LifecycleRule]) -> Outcome<Self> {
        if !(1..=RULES_MAX).contains(&given.len()) {
            return refuse(MalformedXML, "a lifecycle has from 1 to 1,000 rules");
        }
        let mut rules = Vec::new();
        let mut ids = BTreeSet::new();
        for given in given {
            if given.id.as_ref().is_some_and(|id| id.chars().count() > ID_CHARACTERS_MAX || !ids.insert(id)) {
                return refuse(
                    InvalidArgument,
                    "each rule needs an ID of its own, of at most 255 characters",
                );
            }
            match given.status.as_str() {
                "Enabled" => rules.push(Rule::of(given)?),
                "Disabled" => drop(Rule::of(given)?),
                _ => return refuse(MalformedXML, "a rule's Status is Enabled or Disabled"),
            }
        }
        Ok(Self(rules))
    }

    /// The earliest time that a rule for `subject` gives, and that rule's id.
    fn earliest(&self, subject: &Subject<'_>, time: impl Fn(&Rule) -> Option<u64>) -> Option<(u64, &str)> {
        self.0
            .iter()
            .filter(|rule| rule.filter.takes(subject))
            .filter_map(|rule| Some((time(rule)?, rule.id.as_str())))
            .min()
    }

    /// When a key's latest object expires.
    pub(crate) fn expiry(&self, subject: &Subject<'_>, created: u64) -> Option<(u64, &str)> {
        self.earliest(subject, |rule| rule.days.map(|days| after(created, days)).or(rule.date_millis))
    }

    /// The same for a delete marker that has no version under it.
    pub(crate) fn lone_marker_expiry(&self, subject: &Subject<'_>, created: u64) -> Option<(u64, &str)> {
        self.earliest(subject, |rule| {
            rule.days.map(|days| after(created, days)).or(rule.drops_lone_markers.then_some(0))
        })
    }

    /// The same for a noncurrent version, after which there are `newer` noncurrent ones.
    pub(crate) fn noncurrent_expiry(
        &self,
        subject: &Subject<'_>,
        replaced: u64,
        newer: usize,
    ) -> Option<(u64, &str)> {
        self.earliest(subject, |rule| {
            rule.noncurrent.filter(|(_, kept)| newer >= *kept).map(|(days, _)| after(replaced, days))
        })
    }

    /// When an upload is aborted.
    pub(crate) fn abort(&self, key: &str, begun: u64) -> Option<(u64, &str)> {
        self.earliest(&Subject { key, bytes: None, tags: &Tags::default() }, |rule| {
            Some(after(begun, rule.upload_days?))
        })
    }
}

#[cfg(test)]
mod tests {
    use s3s::dto::BucketLifecycleConfiguration;

    use super::*;

    fn rules(inner: &[&str]) -> Rules {
        let rules = String::from_iter(
            inner.iter().map(|inner| format!("<Rule><Status>Enabled</Status>{inner}</Rule>")),
        );
        let xml = format!("<LifecycleConfiguration>{rules}</LifecycleConfiguration>");
        Rules::of(&crate::xml::parse::<BucketLifecycleConfiguration>(xml.as_bytes()).unwrap().rules).unwrap()
    }

    #[test]
    fn the_earliest_rule_that_takes_an_object_counts_from_the_next_midnight() {
        let rules = rules(&[
            "<Prefix>logs/</Prefix><Expiration><Days>9</Days></Expiration>",
            "<Filter><And><Tag><Key>a</Key><Value>b</Value></Tag><ObjectSizeGreaterThan>5</ObjectSizeGreaterThan></And></Filter>\
             <Expiration><Days>3</Days></Expiration>",
        ]);
        let tags = Tags([("a".into(), "b".into())].into());
        let day = |key, bytes, tags| {
            rules.expiry(&Subject { key, bytes, tags }, DAY_MILLIS + 1).map(|(time, _)| time / DAY_MILLIS)
        };
        let none = Tags::default();
        assert_eq!(
            [day("logs/x", Some(6), &tags), day("logs/x", Some(5), &tags), day("logs/x", Some(6), &none)],
            [Some(5), Some(11), Some(11)]
        );
        assert_eq!([day("x", Some(6), &none), day("x", None, &tags)], [None, None]);
    }
}
