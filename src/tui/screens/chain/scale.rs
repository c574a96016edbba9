//! Maps generations to the columns of the screen, and back.

use crate::model::Range;

/// Which generations are spread over how many columns.
#[derive(Clone, Copy)]
pub struct Scale {
    pub view: Range,
    pub width: u16,
}

impl Scale {
    fn count(self) -> u128 {
        u128::from(self.view.last - self.view.first) + 1
    }

    fn start_of(self, offset: u128) -> usize {
        (offset * u128::from(self.width) / self.count()) as usize
    }

    pub fn columns(self, range: Range) -> std::ops::Range<usize> {
        let Some(range) = range.intersect(self.view) else { return 0..0 };
        let start = self.start_of((range.first - self.view.first).into());
        start..self.start_of(u128::from(range.last - self.view.first) + 1).max(start + 1).min(self.width.into())
    }

    /// The column of a restore point, which lies at the end of its generation.
    pub fn column(self, number: u64) -> Option<usize> {
        self.columns(Range::single(number)).last()
    }

    pub fn generation(self, column: u16) -> u64 {
        let offset = ((u128::from(column) + 1) * self.count()).div_ceil(self.width.max(1).into()) - 1;
        self.view.first.saturating_add(offset as u64).min(self.view.last)
    }

    /// The generations to label on the axis: round numbers that are far enough apart for their dates to fit.
    pub fn ticks(self) -> impl Iterator<Item = u64> {
        let least = (self.count() * 13).div_ceil(self.width.max(1).into());
        let step = (0..19)
            .flat_map(|power| [1, 2, 5].map(|digit| digit * 10u64.pow(power)))
            .find(|step| u128::from(*step) >= least)
            .unwrap_or(u64::MAX);
        (self.view.first.div_ceil(step)..=self.view.last / step).map(move |index| index * step)
    }
}
