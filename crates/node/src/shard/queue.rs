//! The order in which one partition's operations may start.

use std::collections::VecDeque;

/// What an operation needs of its partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    /// It uses only blocks, which never change. Any number of these run at once.
    Shared,
    /// It uses the IBLT tree or the lost list. These run one at a time, in order, beside the shared ones.
    Exclusive,
    /// It opens or deletes the partition. It waits for all earlier operations, and all later ones wait for it.
    Alone,
}

#[derive(Debug)]
pub(super) struct Queue<Job> {
    waiting: VecDeque<(Mode, Job)>,
    shared_running: usize,
    is_exclusive_running: bool,
    is_alone_running: bool,
}

impl<Job> Queue<Job> {
    pub(super) fn new() -> Self {
        Self {
            waiting: VecDeque::new(),
            shared_running: 0,
            is_exclusive_running: false,
            is_alone_running: false,
        }
    }

    pub(super) fn push(&mut self, mode: Mode, job: Job) {
        self.waiting.push_back((mode, job));
    }

    /// For the second half of an operation, which nothing may come before.
    pub(super) fn push_first(&mut self, mode: Mode, job: Job) {
        self.waiting.push_front((mode, job));
    }

    pub(super) fn is_idle(&self) -> bool {
        self.shared_running == 0 && !self.is_exclusive_running && !self.is_alone_running
    }

    /// Takes the next job that may start now. Pass its mode to [`Self::finish`] when it has ended.
    /// While the partition is not open, the first job runs alone, and opens it.
    pub(super) fn start_next(&mut self, is_open: bool) -> Option<(Mode, Job)> {
        if self.is_alone_running {
            return None;
        }
        let is_blocked = |mode: Mode| mode == Mode::Exclusive && self.is_exclusive_running;
        let position = self.waiting.iter().position(|(mode, _)| !is_blocked(*mode))?;
        let mode = if is_open { self.waiting[position].0 } else { Mode::Alone };
        match mode {
            Mode::Shared => self.shared_running += 1,
            Mode::Exclusive => self.is_exclusive_running = true,
            Mode::Alone if self.is_idle() => self.is_alone_running = true,
            Mode::Alone => return None,
        }
        self.waiting.remove(position).map(|(_, job)| (mode, job))
    }

    pub(super) fn finish(&mut self, mode: Mode) {
        match mode {
            Mode::Shared => self.shared_running -= 1,
            Mode::Exclusive => self.is_exclusive_running = false,
            Mode::Alone => self.is_alone_running = false,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Mode::{Alone, Exclusive, Shared};
    use super::*;

    fn queue_of(modes: &[Mode]) -> Queue<usize> {
        let mut queue = Queue::new();
        modes.iter().enumerate().for_each(|(job, mode)| queue.push(*mode, job));
        queue
    }

    fn start_all(queue: &mut Queue<usize>, is_open: bool) -> Vec<usize> {
        std::iter::from_fn(|| queue.start_next(is_open)).map(|(_, job)| job).collect()
    }

    #[test]
    fn reads_pass_a_waiting_change_and_changes_keep_their_order() {
        let mut queue = queue_of(&[Exclusive, Exclusive, Shared, Exclusive]);
        assert_eq!(start_all(&mut queue, true), [0, 2]);
        queue.finish(Exclusive);
        assert_eq!(start_all(&mut queue, true), [1]);
    }

    #[test]
    fn a_deletion_waits_for_all_before_it_and_nothing_passes_it() {
        let mut queue = queue_of(&[Shared, Exclusive, Alone, Shared]);
        assert_eq!(start_all(&mut queue, true), [0, 1]);
        queue.finish(Exclusive);
        assert!(start_all(&mut queue, true).is_empty());
        queue.finish(Shared);
        assert_eq!(start_all(&mut queue, true), [2]);
        queue.finish(Alone);
        assert_eq!(start_all(&mut queue, true), [3]);
    }

    #[test]
    fn only_one_job_opens_a_partition() {
        let mut queue = queue_of(&[Shared, Shared, Shared]);
        assert_eq!(queue.start_next(false), Some((Alone, 0)));
        assert!(start_all(&mut queue, false).is_empty());
        queue.finish(Alone);
        assert_eq!(start_all(&mut queue, true), [1, 2]);
    }
}
