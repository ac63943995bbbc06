//! Which blocks a scrub reads, where reading costs money.

/// Spreads a budget evenly over the slices of one pass, from the start that its phase gives.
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

    /// A budget that takes every slice.
    pub(super) const UNLIMITED: Self = Self { budget_bytes: u64::MAX, total_bytes: 0, credit: 0 };

    /// `budget_bytes` is for all of `total_bytes`, of which a pass may go through only a part.
    ///
    /// `phase` is a fraction of 2^64. It moves on by the share that this pass reads, so the next pass takes other slices.
    pub(super) fn new(budget_bytes: u64, total_bytes: u64, slice_bytes_max: u64, phase: &mut u64) -> Self {
        let mut budget = Self { budget_bytes, total_bytes, credit: 0 };
        if budget.is_sampling() {
            let start = (u128::from(*phase) * u128::from(total_bytes)) >> 64;
            budget.credit = start as i128 * i128::from(budget.slice_bytes(slice_bytes_max));
            *phase = phase.wrapping_add(((u128::from(budget_bytes) << 64) / u128::from(total_bytes)) as u64);
        }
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
        for mut phase in [12_345 << 40, u64::MAX / 3, u64::MAX / 7 * 6] {
            let mut times_read = [0; 640];
            for _ in 0..10 {
                let mut budget = Budget::new(6400, 64_000, 1000, &mut phase);
                let slice = budget.slice_bytes(1000);
                let read =
                    times_read.iter_mut().filter(|_| budget.takes(slice)).map(|times| *times += 1).count();
                assert_eq!((slice, read), (100, 64));
            }
            assert_eq!(times_read, [1; 640]);
        }
        assert!(Budget::new(6400, 6400, 1000, &mut 1).takes(1000) && { Budget::UNLIMITED }.takes(1000));
    }
}
