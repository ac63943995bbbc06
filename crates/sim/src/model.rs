//! What each name of a vault may hold, from what its writer was told.
//!
//! Each name has one writer, which makes one write at a time. A write that failed may have been committed
//! all the same, or may yet be, until a later one is.

/// Which of a tenant's contents a file has. `None` is no file.
pub(crate) type Value = Option<usize>;

#[derive(Clone, Copy, Debug)]
struct Write {
    value: Value,
    /// The commit, if the writer was told of it.
    commit: Option<u64>,
}

#[derive(Debug)]
pub(crate) struct History {
    /// The first stands for the name before any write.
    writes: Vec<Write>,
    /// The latest write that is known to be committed. No read that begins now may see an earlier one.
    floor: usize,
}

/// The earliest write that one read may see.
#[derive(Clone, Copy)]
pub(crate) struct Floor(usize);

impl Default for History {
    fn default() -> Self {
        Self { writes: vec![Write { value: None, commit: None }], floor: 0 }
    }
}

impl History {
    pub(crate) fn begin_write(&mut self, value: Value) {
        self.writes.push(Write { value, commit: None });
    }

    /// The write that was begun last has been acknowledged.
    pub(crate) fn acknowledge(&mut self, commit: u64) {
        self.floor = self.writes.len() - 1;
        self.writes[self.floor].commit = Some(commit);
    }

    pub(crate) fn begin_read(&self) -> Floor {
        Floor(self.floor)
    }

    /// Fails unless a read that began at `floor` may have seen `value`.
    pub(crate) fn end_read(&mut self, Floor(floor): Floor, value: Value) -> Result<(), String> {
        let allowed = &self.writes[floor..];
        let Some(seen) = allowed.iter().position(|write| write.value == value) else {
            let allowed = Vec::from_iter(allowed.iter().map(|write| write.value));
            return Err(format!("it has content {value:?}, and should have one of {allowed:?}"));
        };
        self.floor = self.floor.max(floor + seen);
        Ok(())
    }

    /// The commit and content of the version before the newest, if it is certain that there is such a one.
    pub(crate) fn previous_version(&self) -> Option<(u64, usize)> {
        let [.., previous, newest] = self.writes[..] else { return None };
        newest.commit.and(previous.commit).zip(previous.value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_acknowledged_write_cannot_be_lost() {
        let mut history = History::default();
        let early = history.begin_read();
        history.begin_write(Some(1));
        history.acknowledge(7);
        assert!(history.end_read(early, None).is_ok(), "that read began before the write");
        assert!(history.end_read(history.begin_read(), None).is_err());
        assert!(history.end_read(history.begin_read(), Some(2)).is_err());
    }

    #[test]
    fn a_failed_write_may_or_may_not_show_and_stays_once_it_has() {
        let mut history = History::default();
        history.begin_write(Some(1));
        assert!(history.end_read(history.begin_read(), None).is_ok());
        assert!(history.end_read(history.begin_read(), Some(1)).is_ok());
        assert!(history.end_read(history.begin_read(), None).is_err());
    }
}
