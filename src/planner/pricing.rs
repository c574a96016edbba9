//! Puts prices on the holders of a history, so that the planner finds the least to add to what is there anyway.

use crate::model::{HeldBase, HeldRun, History, Holder, Label, Location, Medium, MediumId};

/// Stands for every medium that costs anything, so that only bytes decide between them.
const ANY_MEDIUM: MediumId = -1;

pub enum Price {
    Free,
    Bytes(u64),
    Unavailable,
}

impl Price {
    /// The price of a holder that costs its bytes, unless it cannot be used or passes `is_free`.
    pub fn of(holder: &Holder, is_usable: bool, is_free: impl Fn(&Holder) -> bool) -> Self {
        if !is_usable {
            Self::Unavailable
        } else if is_free(holder) {
            Self::Free
        } else {
            Self::Bytes(holder.bytes)
        }
    }
}

/// A history whose plans have steps only for what is not free.
pub fn priced(history: &History, price: impl Fn(&Holder) -> Price) -> History {
    let holder = |original: &Holder| match price(original) {
        Price::Free => Some(Holder { origin: original.order(), ..Holder::default() }),
        Price::Bytes(bytes) => Some(Holder {
            set: original.set,
            origin: original.origin,
            media: vec![ANY_MEDIUM],
            bytes,
            ..Holder::default()
        }),
        Price::Unavailable => None,
    };
    let base =
        |base: &HeldBase| Some(HeldBase { holder: holder(&base.holder)?, database: base.database.clone(), ..*base });
    History {
        streams: history.streams.clone(),
        media: [(ANY_MEDIUM, Medium::new(Label::default(), Location::Cartridge, None))].into(),
        bases: history.bases.iter().filter_map(base).collect(),
        runs: history.runs.iter().filter_map(|run| Some(HeldRun { holder: holder(&run.holder)?, ..*run })).collect(),
        ..History::default()
    }
}
