//! Asks the planner for the least that has to be added to what is there anyway.

use crate::model::{HeldBase, HeldRun, History, Holder, Label, Location, Medium, MediumId};

/// Stands for every medium that costs anything, so that only bytes decide between them.
const ANY_MEDIUM: MediumId = -1;

pub enum Price {
    Free,
    Bytes(u64),
    NotToBeHad,
}

/// A history whose plans have steps only for what is not free.
pub fn priced(history: &History, price: impl Fn(&Holder) -> Price) -> History {
    let holder = |own: &Holder| match price(own) {
        Price::Free => Some(Holder { origin: own.order(), ..Holder::default() }),
        Price::Bytes(bytes) => {
            Some(Holder { set: own.set, origin: own.origin, media: vec![ANY_MEDIUM], bytes, ..Holder::default() })
        }
        Price::NotToBeHad => None,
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
