//! Object lock. Retention and legal holds are the vault's own locks, so every device's prune keeps to them.
//!
//! A lock's label is `GOVERNANCE`, `COMPLIANCE` or `HOLD`. A legal hold never ends, and one that is off ended in 1970. A longer
//! retention is one more lock, so an append key can add it.

use hyper::{HeaderMap, StatusCode};
use s3s::S3ErrorCode::{
    AccessDenied, InvalidArgument, InvalidBucketState, InvalidRequest, MalformedXML,
    NoSuchObjectLockConfiguration,
};
use s3s::dto::{
    DefaultRetention, GetObjectLegalHoldInput, GetObjectLegalHoldOutput, GetObjectLockConfigurationInput,
    GetObjectLockConfigurationOutput, GetObjectRetentionInput, GetObjectRetentionOutput,
    ObjectLockConfiguration, ObjectLockEnabled, ObjectLockLegalHold, ObjectLockRetention, ObjectLockRule,
    PutObjectLegalHoldInput, PutObjectLegalHoldOutput, PutObjectLockConfigurationInput,
    PutObjectLockConfigurationOutput, PutObjectRetentionInput, PutObjectRetentionOutput, TimestampFormat,
};
use surety_client::{Lock, Marks, Transaction, View};

use crate::access::Right;
use crate::bucket::{Bucket, Versioning};
use crate::call::Call;
use crate::fault::{Outcome, custom, fault, refuse};
use crate::time::{DAY_MILLIS, millis, now_millis, parse_rfc_3339, timestamp};
use crate::versions::Named;

const GOVERNANCE: &str = "GOVERNANCE";
const COMPLIANCE: &str = "COMPLIANCE";
const HOLD: &str = "HOLD";
const MODE_HEADER: &str = "x-amz-object-lock-mode";
const DATE_HEADER: &str = "x-amz-object-lock-retain-until-date";
const HOLD_HEADER: &str = "x-amz-object-lock-legal-hold";
const DEFAULT_YEARS_MAX: i32 = 100;

fn is_mode(text: &str) -> bool {
    [GOVERNANCE, COMPLIANCE].contains(&text)
}

fn legal_hold(status: &str) -> Option<Lock> {
    [("ON", u64::MAX), ("OFF", 0)]
        .iter()
        .find(|(name, _)| *name == status)
        .map(|(_, until)| Lock::new(HOLD, *until))
}

fn retention_of(marks: &Marks) -> Option<&Lock> {
    marks
        .locks
        .iter()
        .filter(|lock| is_mode(&lock.label))
        .max_by_key(|lock| (lock.until_millis, lock.label == COMPLIANCE))
}

fn hold_status(marks: &Marks) -> Option<&'static str> {
    let until = marks.locks.iter().filter(|lock| lock.label == HOLD).map(|lock| lock.until_millis).max()?;
    Some(if until > 0 { "ON" } else { "OFF" })
}

fn require_enabled(bucket: &Bucket) -> Outcome<()> {
    bucket
        .lock
        .as_ref()
        .map(drop)
        .ok_or_else(|| fault(InvalidRequest, "Bucket is missing Object Lock Configuration"))
}

fn in_future(lock: Lock) -> Outcome<Lock> {
    if lock.until_millis > now_millis() {
        Ok(lock)
    } else {
        refuse(InvalidArgument, "the retain until date must be in the future")
    }
}

/// A bucket's default retention, from the text of its settings.
pub(crate) fn parse_default(text: &str) -> Option<DefaultRetention> {
    let [mode, count, unit] = Vec::from_iter(text.split(' '))[..] else { return None };
    let count = Some(count.parse().ok()?);
    let (days, years) = if unit == "years" { (None, count) } else { (count, None) };
    Some(DefaultRetention { mode: Some(mode.to_owned().into()), days, years })
}

/// The locks that a request asks for its new object.
pub(crate) fn given(call: &Call) -> Outcome<Vec<Lock>> {
    let retention = match (call.header(MODE_HEADER), call.header(DATE_HEADER).map(parse_rfc_3339)) {
        (None, None) => None,
        (Some(mode), Some(Some(until))) if is_mode(mode) => Some(in_future(Lock::new(mode, until))?),
        _ => {
            return refuse(
                InvalidArgument,
                format!(
                    "give {MODE_HEADER}, GOVERNANCE or COMPLIANCE, together with {DATE_HEADER} in ISO 8601"
                ),
            );
        }
    };
    let hold = call
        .header(HOLD_HEADER)
        .map(|status| legal_hold(status).ok_or_else(|| fault(InvalidArgument, "a legal hold is ON or OFF")));
    Ok(retention.into_iter().chain(hold.transpose()?).collect())
}

/// All that a new object gets if its request has asked for `given`. A key that may not change the default cannot escape it either.
pub(crate) fn for_new_object(bucket: &Bucket, given: &[Lock], call: &Call) -> Outcome<Vec<Lock>> {
    let mut locks = given.to_vec();
    if !given.is_empty() {
        require_enabled(bucket)?;
    }
    if let Some(DefaultRetention { mode: Some(mode), days, years }) =
        bucket.lock.as_deref().and_then(parse_default)
        && !(call.key.rights.contains(&Right::Unlock) && given.iter().any(|lock| is_mode(&lock.label)))
    {
        let [days, years] = [days, years].map(|count| u64::from(count.unwrap_or(0).unsigned_abs()));
        // It has a leap day for every fourth year.
        let length = (days + years * 365 + years / 4).saturating_mul(DAY_MILLIS);
        locks.push(Lock::new(mode.as_str(), now_millis().saturating_add(length)));
    }
    Ok(locks)
}

/// Whether retention in governance mode protects a version from a request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Governance {
    Enforced,
    Bypassed,
}

impl Governance {
    pub(crate) fn of(call: &Call) -> Self {
        let is_asked = call.header_is("x-amz-bypass-governance-retention", "true");
        if is_asked && call.key.rights.contains(&Right::Unlock) { Self::Bypassed } else { Self::Enforced }
    }
}

/// Of `locks`, those that have not ended. It fails unless all of these can be bypassed.
pub(crate) fn to_bypass<'a>(
    locks: impl IntoIterator<Item = &'a Lock>,
    now_millis: u64,
    governance: Governance,
) -> Outcome<Vec<Lock>> {
    let in_force = Vec::from_iter(locks.into_iter().filter(|lock| lock.until_millis > now_millis).cloned());
    let why = match in_force
        .iter()
        .find(|lock| lock.label != GOVERNANCE || governance == Governance::Enforced)
        .map(|lock| lock.label.as_str())
    {
        None => return Ok(in_force),
        Some(HOLD) => "it has a legal hold",
        Some(GOVERNANCE) => {
            "its retention has not ended; a key with the right `unlock` can bypass governance"
        }
        Some(_) => "its retention has not ended",
    };
    refuse(AccessDenied, format!("the version is protected by object lock: {why}"))
}

/// What a read says of a version's locks.
pub(crate) fn headers(marks: &Marks) -> HeaderMap {
    let mut texts =
        Vec::from_iter(hold_status(marks).map(|status| (HOLD_HEADER, status.as_bytes().to_vec())));
    let mut date = Vec::new();
    if let Some(lock) = retention_of(marks)
        && timestamp(lock.until_millis).format(TimestampFormat::DateTime, &mut date).is_ok()
    {
        texts.extend([(MODE_HEADER, lock.label.clone().into()), (DATE_HEADER, date)]);
    }
    texts.into_iter().filter_map(|(name, value)| Some((name.parse().ok()?, value.try_into().ok()?))).collect()
}

pub(crate) fn get_configuration(
    view: &View,
    input: &GetObjectLockConfigurationInput,
    _: &Call,
) -> Outcome<GetObjectLockConfigurationOutput> {
    let none = || {
        custom("ObjectLockConfigurationNotFoundError", StatusCode::NOT_FOUND, "the bucket has no object lock")
    };
    let default = Bucket::open(view, &input.bucket)?.lock.ok_or_else(none)?;
    let configuration = ObjectLockConfiguration {
        object_lock_enabled: Some(ObjectLockEnabled::from_static(ObjectLockEnabled::ENABLED)),
        rule: parse_default(&default).map(|default| ObjectLockRule { default_retention: Some(default) }),
    };
    Ok(GetObjectLockConfigurationOutput { object_lock_configuration: Some(configuration) })
}

fn default_text(rule: &ObjectLockRule) -> Outcome<String> {
    let malformed = || {
        refuse(
            MalformedXML,
            "a DefaultRetention has a Mode, GOVERNANCE or COMPLIANCE, and either Days or Years",
        )
    };
    let (mode, count, unit, most) = match &rule.default_retention {
        Some(DefaultRetention { mode: Some(mode), days: Some(days), years: None }) => {
            (mode, days, "days", 365 * DEFAULT_YEARS_MAX)
        }
        Some(DefaultRetention { mode: Some(mode), days: None, years: Some(years) }) => {
            (mode, years, "years", DEFAULT_YEARS_MAX)
        }
        _ => return malformed(),
    };
    match mode.as_str() {
        mode if !is_mode(mode) => malformed(),
        mode if (1..=most).contains(count) => Ok(format!("{mode} {count} {unit}")),
        _ => Err(custom(
            "InvalidRetentionPeriod",
            StatusCode::BAD_REQUEST,
            "a default retention is from a day to 100 years",
        )),
    }
}

pub(crate) fn put_configuration(
    transaction: &mut Transaction<'_>,
    input: &PutObjectLockConfigurationInput,
    call: &Call,
) -> Outcome<PutObjectLockConfigurationOutput> {
    let mut bucket = Bucket::open_for_write(transaction, &input.bucket)?;
    let is_enabled = |wanted: &&ObjectLockConfiguration| {
        wanted.object_lock_enabled.as_ref().is_some_and(|state| state.as_str() == ObjectLockEnabled::ENABLED)
    };
    let Some(wanted) = input.object_lock_configuration.as_ref().filter(is_enabled) else {
        return refuse(MalformedXML, "ObjectLockEnabled must be Enabled; object lock cannot be turned off");
    };
    let default = wanted.rule.as_ref().map(default_text).transpose()?.unwrap_or_default();
    if bucket.versioning().makes_null() {
        return refuse(InvalidBucketState, "object lock needs versioning; enable that first");
    }
    if bucket.lock.as_ref().is_some_and(|old| !old.is_empty() && *old != default) {
        call.key.require(&bucket.name, &[Right::Unlock])?;
    }
    transaction.require_version_2("object lock")?;
    bucket.set_versioning(transaction, Versioning::Enabled)?;
    bucket.lock = Some(default);
    bucket.save(transaction).map(|()| Default::default())
}

fn lockable(view: &View, bucket: &str, key: &str, id: Option<&str>) -> Outcome<Named> {
    require_enabled(&Bucket::open(view, bucket)?)?;
    Named::find(view, bucket, key, id)
}

pub(crate) fn get_retention(
    view: &View,
    input: &GetObjectRetentionInput,
    _: &Call,
) -> Outcome<GetObjectRetentionOutput> {
    let named = lockable(view, &input.bucket, &input.key, input.version_id.as_deref())?;
    let lock = retention_of(&named.version.marks)
        .ok_or_else(|| fault(NoSuchObjectLockConfiguration, "the version has no retention"))?;
    let retention = ObjectLockRetention {
        mode: Some(lock.label.clone().into()),
        retain_until_date: Some(timestamp(lock.until_millis)),
    };
    Ok(GetObjectRetentionOutput { retention: Some(retention) })
}

pub(crate) fn put_retention(
    transaction: &mut Transaction<'_>,
    input: &PutObjectRetentionInput,
    call: &Call,
) -> Outcome<PutObjectRetentionOutput> {
    let version = lockable(transaction, &input.bucket, &input.key, input.version_id.as_deref())?.version;
    let new = match &input.retention {
        Some(ObjectLockRetention { mode: None, retain_until_date: None }) => None,
        Some(ObjectLockRetention { mode: Some(mode), retain_until_date: Some(date) })
            if is_mode(mode.as_str()) =>
        {
            Some(in_future(Lock::new(mode.as_str(), millis(date)))?)
        }
        _ => {
            return refuse(
                MalformedXML,
                "a Retention has a Mode, GOVERNANCE or COMPLIANCE, and a RetainUntilDate",
            );
        }
    };
    let is_extended = |old: &&Lock| {
        new.as_ref().is_some_and(|new| new.label == old.label && new.until_millis >= old.until_millis)
    };
    let (extended, replaced): (Vec<_>, Vec<_>) =
        version.marks.locks.iter().filter(|lock| is_mode(&lock.label)).partition(is_extended);
    let bypassed = to_bypass(replaced.iter().copied(), transaction.now_millis(), Governance::of(call))?;
    for old in extended.into_iter().chain(replaced) {
        // An append key cannot tidy up, and need not.
        let unlocked = transaction.unlock(&version.object.name, version.number, old);
        if bypassed.contains(old) {
            unlocked?;
        }
    }
    new.iter().try_for_each(|new| transaction.lock(&version.object.name, version.number, new))?;
    Ok(Default::default())
}

pub(crate) fn get_legal_hold(
    view: &View,
    input: &GetObjectLegalHoldInput,
    _: &Call,
) -> Outcome<GetObjectLegalHoldOutput> {
    let named = lockable(view, &input.bucket, &input.key, input.version_id.as_deref())?;
    let status = hold_status(&named.version.marks)
        .ok_or_else(|| fault(NoSuchObjectLockConfiguration, "the version has had no legal hold"))?;
    Ok(GetObjectLegalHoldOutput {
        legal_hold: Some(ObjectLockLegalHold { status: Some(status.to_owned().into()) }),
    })
}

pub(crate) fn put_legal_hold(
    transaction: &mut Transaction<'_>,
    input: &PutObjectLegalHoldInput,
    call: &Call,
) -> Outcome<PutObjectLegalHoldOutput> {
    let version = lockable(transaction, &input.bucket, &input.key, input.version_id.as_deref())?.version;
    let status = input.legal_hold.as_ref().and_then(|hold| hold.status.as_ref());
    let new = status
        .and_then(|status| legal_hold(status.as_str()))
        .ok_or_else(|| fault(MalformedXML, "a legal hold is ON or OFF"))?;
    for old in
        version.marks.locks.iter().filter(|old| old.label == HOLD && old.until_millis > new.until_millis)
    {
        call.key.require(&input.bucket, &[Right::Unlock])?;
        transaction.unlock(&version.object.name, version.number, old)?;
    }
    transaction.lock(&version.object.name, version.number, &new)?;
    Ok(Default::default())
}
