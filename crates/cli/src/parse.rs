//! Sizes, durations, addresses and small files, as people write them.

use std::io::Read;
use std::path::Path;
use std::time::Duration;

use crate::console::tell;
use crate::failure::{Exit, Failure, Outcome};

const TEXT_FILE_BYTES_MAX: u64 = 4 << 20;

/// `64K` and `64KiB` are 65,536 bytes, and `64KB` is 64,000.
pub fn size(text: &str) -> Result<u64, String> {
    let text = text.trim();
    let is_bare_unit = text.ends_with(|c: char| "kmgtp".contains(c.to_ascii_lowercase()));
    let spelled = if is_bare_unit { format!("{text}iB") } else { text.to_owned() };
    let bytes =
        spelled.parse::<bytesize::ByteSize>().ok().map(|size| size.0).filter(|bytes| *bytes < u64::MAX);
    bytes.ok_or_else(|| "write a size such as 4096, 64KiB, 500MB or 1.5TiB".to_owned())
}

/// Bytes a second. Below 32 KiB, a node would take the connection for stalled.
pub fn rate(text: &str) -> Result<u64, String> {
    let rate = size(text.trim().trim_end_matches("/s")).ok().filter(|rate| *rate >= 32 << 10);
    rate.ok_or_else(|| "write a size for each second, of at least 32KiB, such as 500KiB or 10MB".to_owned())
}

/// A number of snapshots, or `unlimited`.
pub fn number_kept(text: &str) -> Result<u64, String> {
    match text.trim() {
        "unlimited" | "-1" => Ok(u64::MAX),
        number => number.parse().map_err(|_| "write a whole number, or unlimited".to_owned()),
    }
}

/// A quota: a size, or `none`.
#[derive(Clone, Copy, Debug)]
pub struct Quota(pub Option<u64>);

pub fn quota(text: &str) -> Result<Quota, String> {
    match text.trim().to_ascii_lowercase().as_str() {
        "none" | "unlimited" => Ok(Quota(None)),
        _ => size(text).map(|bytes| Quota(Some(bytes))).map_err(|hint| hint + ", or none"),
    }
}

pub fn duration(text: &str) -> Result<Duration, String> {
    humantime::parse_duration(text.trim())
        .map_err(|_| "write a duration such as 30s, 12h, 7d, 6months or 1y".to_owned())
}

/// A time for which data is kept. `forget` reads `m` as months, as restic does, so users write it so here too.
/// It is months where it can be nothing else, as in `1y6m` and `6m3d`. Alone it is minutes, with a warning.
pub fn retention(text: &str) -> Result<Duration, String> {
    let text = text.trim();
    let length = duration(&spell_months(text))?;
    if let Some(number) = text.strip_suffix('m').and_then(|number| number.trim().parse::<u64>().ok()) {
        tell(format!("warning: {text} is read as minutes; write {number}min, or {number}months"));
    }
    Ok(length)
}

/// Spells out each `m` that comes after years, or before weeks, days or hours.
fn spell_months(text: &str) -> String {
    let mut terms: Vec<(String, String)> = Vec::new();
    for c in text.chars() {
        match terms.last_mut() {
            Some((_, unit)) if c.is_alphabetic() => unit.push(c),
            Some((number, unit)) if unit.is_empty() => number.push(c),
            _ => terms.push((c.to_string(), String::new())),
        }
    }
    let starts_with =
        |index: usize, letters: &[char]| terms.get(index).is_some_and(|(_, unit)| unit.starts_with(letters));
    let spelled = terms.iter().enumerate().map(|(index, (number, unit))| {
        let follows_years = index > 0 && starts_with(index - 1, &['y']);
        let is_months = unit == "m" && (follows_years || starts_with(index + 1, &['w', 'd', 'h']));
        format!("{number}{}", if is_months { "months" } else { unit })
    });
    spelled.collect()
}

/// A hold's length in whole seconds, which is zero for none.
pub fn hold(text: &str) -> Result<Duration, String> {
    if text.trim().eq_ignore_ascii_case("none") {
        return Ok(Duration::ZERO);
    }
    let length = retention(text).map_err(|why| format!("{why}, or none"))?;
    Ok(Duration::from_secs(length.as_secs().saturating_add((length.subsec_nanos() > 0).into())))
}

/// Writes a hold as [`hold`] reads it.
pub fn shown_hold(length: Duration) -> String {
    if length.is_zero() { "none".into() } else { humantime::format_duration(length).to_string() }
}

/// A time in UTC, or a duration from now.
#[derive(Clone, Copy, Debug)]
pub enum When {
    At(u64),
    In(Duration),
}

impl When {
    pub fn seconds(self, now: u64) -> u64 {
        match self {
            Self::At(seconds) => seconds,
            Self::In(duration) => now.saturating_add(duration.as_secs()),
        }
    }
}

pub fn when(text: &str) -> Result<When, String> {
    let text = text.trim();
    let time = [text.to_owned(), format!("{text}:00"), format!("{text} 00:00:00")].iter().find_map(|text| {
        humantime::parse_rfc3339_weak(text).ok()?.duration_since(std::time::UNIX_EPOCH).ok()
    });
    let when = time.map(|since| When::At(since.as_secs())).or(duration(text).ok().map(When::In));
    when.ok_or_else(|| {
        "write a time in UTC, such as 2027-03-01 or 2027-03-01T12:00:00Z, or one from now, such as 30d"
            .to_owned()
    })
}

/// Two times of day, as minutes.
pub fn window(text: &str) -> Result<(u16, u16), String> {
    let minute = |text: &str| {
        let (hour, minute) = text.trim().split_once(':')?;
        match (hour.parse().ok()?, minute.parse().ok()?) {
            (hour @ 0..24u16, minute @ 0..60u16) | (hour @ 24, minute @ 0) => Some(hour * 60 + minute),
            _ => None,
        }
    };
    let window = text.split_once(['-', '–']).and_then(|(from, until)| minute(from).zip(minute(until)));
    window
        .filter(|(from, until)| from != until)
        .ok_or_else(|| "write two different times in UTC, such as 22:00-06:00".to_owned())
}

pub fn address(text: &str) -> Result<String, String> {
    let has_port = text
        .trim()
        .rsplit_once(':')
        .is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok());
    has_port
        .then(|| text.trim().to_owned())
        .ok_or_else(|| "write HOST:PORT, such as backup.example.org:7420".to_owned())
}

fn file_up_to(path: &Path, bytes_max: u64) -> Outcome<Option<Vec<u8>>> {
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path).and_then(|file| file.take(bytes_max + 1).read_to_end(&mut bytes));
    Ok((read.map_err(|error| Failure::unreadable(path, error))? as u64 <= bytes_max).then_some(bytes))
}

/// The bytes of a file of at most 4 MiB.
pub fn small_file(path: &Path) -> Outcome<Vec<u8>> {
    file_up_to(path, TEXT_FILE_BYTES_MAX)?.ok_or_else(|| not_text(path))
}

/// The bytes of a file of at most 600 MiB, which is more than any proof has.
pub fn large_file(path: &Path) -> Outcome<Vec<u8>> {
    file_up_to(path, 600 << 20)?.ok_or_else(|| {
        Failure::new(Exit::Failed, format!("{} has over 600 MiB; check the path", path.display()))
    })
}

/// The text of a file that someone saved, in whatever encoding.
pub fn text_file(path: &Path) -> Outcome<String> {
    let text = surety_text::decode_saved(&small_file(path)?);
    if text.contains('\0') { Err(not_text(path)) } else { Ok(text) }
}

fn not_text(path: &Path) -> Failure {
    Failure::new(
        Exit::Failed,
        format!("{} is not a text file of at most 4 MiB; check the path", path.display()),
    )
}

/// The first line that is not blank, without spaces around it.
pub fn first_line(text: &str) -> Option<&str> {
    text.lines().map(str::trim).find(|line| !line.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_people_mean_them() {
        for (text, bytes) in
            [("64K", 65_536), ("64 kib", 65_536), ("64KB", 64_000), ("1.5G", 3 << 29), (" 7 ", 7)]
        {
            assert_eq!(size(text), Ok(bytes), "{text}");
        }
        for text in ["", "-1", "K", "1X", "1,5G", "99999999999999999999999", "99999999P"] {
            assert!(size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_retention_has_months_wherever_minutes_cannot_be_meant() {
        for (text, meant) in [
            ("1y6m", "1year 6months"),
            ("1 year 6 m", "1year 6months"),
            ("6m3d", "6months 3days"),
            ("2m 12h", "2months 12hours"),
            ("1h30m", "90min"),
            ("1y1d5m", "1year 1day 5min"),
            ("5m30s", "330s"),
            ("6m", "6min"),
            ("6M", "6months"),
        ] {
            assert_eq!(retention(text), duration(meant), "{text}");
        }
        for text in ["", "m", "ym", "1y m", "-1m"] {
            assert!(retention(text).is_err(), "{text}");
        }
    }
}
