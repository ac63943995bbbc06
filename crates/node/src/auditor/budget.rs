//! Which blocks a scrub reads, where reading costs money.

/// Spreads a budget evenly over the slices of one pass, from a random start. So each block has the same chance.
#[derive(Debug)]
pub(super) struct Budget {
    budget_bytes: u64,
    total_bytes: u64,
    /// What may still be read, times `total_bytes`.
    credit: i128,
}

impl Budget {
    /// A budget is spread over at least this many slices.
    const SLICES_MIN: u64 = 64;

    /// For reading all.
    pub(super) const UNLIMITED: Self = Self { budget_bytes: u64::MAX, total_bytes: 0, credit: 0 };

    /// `budget_bytes` is for all of `total_bytes`, of which a pass may go through only a part.
    pub(super) fn new(budget_bytes: u64, total_bytes: u64, slice_bytes_max: u64, random: u64) -> Self {
        let mut budget = Self { budget_bytes, total_bytes, credit: 0 };
        budget.credit =
            i128::from(random % budget.slice_bytes(slice_bytes_max).max(1)) * i128::from(total_bytes);
        budget
    }

    fn is_sampling(&self) -> bool {
        self.total_bytes > self.budget_bytes
    }

    pub(super) fn slice_bytes(&self, most: u64) -> u64 {
        if self.is_sampling() { most.min(self.budget_bytes / Self::SLICES_MIN) } else { most }
    }

    /// Whether the next slice, of this size, is read.
    pub(super) fn takes(&mut self, bytes: u64) -> bool {
        if !self.is_sampling() {
            return true;
        }
        self.credit += i128::from(bytes) * i128::from(self.budget_bytes);
        let cost = i128::from(bytes) * i128::from(self.total_bytes);
        let is_taken = self.credit >= cost;
        self.credit -= if is_taken { cost } else { 0 };
        is_taken
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pass_reads_its_budget_and_passes_together_read_everything() {
        let mut times_read = [0; 640];
        for random in 0..100 {
            let mut budget = Budget::new(6400, 64_000, 1000, random);
            let slice = budget.slice_bytes(1000);
            let read = times_read.iter_mut().filter(|_| budget.takes(slice)).map(|times| *times += 1).count();
            assert_eq!((slice, read), (100, 64));
        }
        assert_eq!(times_read, [10; 640]);
        assert!(Budget::new(6400, 6400, 1000, 1).takes(1000) && { Budget::UNLIMITED }.takes(1000));
    }
}
