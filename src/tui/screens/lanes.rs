//! The picture of a history: generations run from left to right, and each medium has a lane.

use std::collections::{BTreeMap, BTreeSet};

use ratatui::buffer::Buffer;
use ratatui::layout::Rect;
use ratatui::style::Style;

use crate::model::{History, Holder, MediumId, MediumState, Range, StreamId, Timestamp};
use crate::planner::Plan;
use crate::text::{Tone, clean};
use crate::tui::paint::{self, ACCENT};

/// Where two fall on one cell, the later is the one seen.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mark {
    None,
    Logs,
    DeadLogs,
    Base,
    DeadBase,
    ChosenLogs,
    ChosenBase,
    Gap,
}

impl Mark {
    pub fn look(self) -> (&'static str, Style) {
        let (symbol, tone) = match self {
            Self::None => (" ", Tone::Plain),
            Self::Logs => ("─", Tone::Plain),
            Self::Base => ("◇", Tone::Plain),
            Self::DeadLogs => ("╌", Tone::Bad),
            Self::DeadBase => ("×", Tone::Bad),
            Self::ChosenLogs => ("━", Tone::Good),
            Self::ChosenBase => ("◆", Tone::Good),
            Self::Gap => ("▒", Tone::Bad),
        };
        (symbol, paint::style(tone))
    }
}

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

    fn columns(self, range: Range) -> std::ops::Range<usize> {
        let Some(range) = range.intersect(self.view) else { return 0..0 };
        let start = self.start_of((range.first - self.view.first).into());
        start..self.start_of(u128::from(range.last - self.view.first) + 1).max(start + 1).min(self.width.into())
    }

    /// A point lies at the end of its generation.
    pub fn column(self, number: u64) -> Option<usize> {
        self.columns(Range::single(number)).last()
    }

    pub fn generation(self, column: u16) -> u64 {
        let offset = ((u128::from(column) + 1) * self.count()).div_ceil(self.width.max(1).into()) - 1;
        self.view.first.saturating_add(offset as u64).min(self.view.last)
    }

    /// Round numbers, far enough apart for their dates.
    fn ticks(self) -> impl Iterator<Item = u64> {
        let least = (self.count() * 13).div_ceil(self.width.max(1).into());
        let step = (0..19)
            .flat_map(|power| [1, 2, 5].map(|digit| digit * 10u64.pow(power)))
            .find(|step| u128::from(*step) >= least)
            .unwrap_or(u64::MAX);
        (self.view.first.div_ceil(step)..=self.view.last / step).map(move |index| index * step)
    }
}

pub struct Lane {
    /// None for the live logs, and for a pool's media that are drawn as one.
    pub medium: Option<MediumId>,
    pub name: String,
    remark: Option<(&'static str, Tone)>,
    cells: Vec<Mark>,
}

pub struct Picture<'a> {
    /// As the stream sees it.
    pub history: &'a History,
    pub stream: StreamId,
    pub plan: &'a Plan,
    pub pretended: &'a BTreeSet<MediumId>,
    pub scale: Scale,
}

impl Picture<'_> {
    fn is_dead(&self, id: &MediumId) -> bool {
        self.pretended.contains(id) || self.history.media.get(id).is_none_or(|medium| !medium.is_readable())
    }

    /// With more media than `rows`, the oldest of those that do not matter to this plan share one lane for each pool.
    pub fn lanes(&self, rows: usize, selected: Option<MediumId>) -> Vec<Lane> {
        let (mut media, empty) =
            (BTreeMap::<Option<MediumId>, Vec<Mark>>::new(), vec![Mark::None; self.scale.width.into()]);
        let mut put = |holder: &Holder, columns: std::ops::Range<usize>, [usual, dead]: [Mark; 2]| {
            for id in holder
                .media
                .iter()
                .map(|id| Some(*id))
                .chain(holder.set.is_none().then_some(None))
                .filter(|_| !columns.is_empty())
            {
                let mark = if holder.damaged || id.is_some_and(|id| self.is_dead(&id)) { dead } else { usual };
                media.entry(id).or_insert_with(|| empty.clone())[columns.clone()]
                    .iter_mut()
                    .for_each(|cell| *cell = mark.max(*cell));
            }
        };
        let at = |number: u64| self.scale.column(number).map_or(0..0, |column| column..column + 1);
        let chosen: BTreeMap<_, _> = self
            .plan
            .steps
            .iter()
            .map(|step| (Some(step.set), &step.logs))
            .chain([(None, &self.plan.live_logs)])
            .collect();
        for run in self.history.runs.iter().filter(|run| run.stream == self.stream) {
            let whole = Range::new(run.after + 1, run.last);
            put(&run.holder, self.scale.columns(whole), [Mark::Logs, Mark::DeadLogs]);
            for taken in chosen
                .get(&run.holder.set)
                .into_iter()
                .copied()
                .flatten()
                .filter_map(|range| range.intersect(run.generations()))
            {
                put(
                    &run.holder,
                    self.scale.columns(if run.leap { whole } else { taken }),
                    [Mark::ChosenLogs, Mark::DeadLogs],
                );
            }
        }
        self.history
            .bases
            .iter()
            .filter(|base| base.stream == self.stream)
            .for_each(|base| put(&base.holder, at(base.ready), [Mark::Base, Mark::DeadBase]));
        self.plan
            .steps
            .iter()
            .flat_map(|step| &step.bases)
            .for_each(|base| put(&base.holder, at(base.ready), [Mark::ChosenBase; 2]));

        let live =
            media.remove(&None).map(|cells| Lane { medium: None, name: "live logs".to_owned(), remark: None, cells });
        let (mut pools, mut lanes) = (BTreeMap::<&str, (usize, Vec<Mark>)>::new(), Vec::new());
        let in_gaps = self.plan.shortfall.gaps.iter().flat_map(|gap| &gap.media);
        let mut single: BTreeSet<_> =
            self.plan.media.iter().chain(self.pretended).chain(in_gaps).chain(&selected).copied().collect();
        single.retain(|id| media.contains_key(&Some(*id)));
        let others: Vec<_> = media
            .keys()
            .flatten()
            .filter(|id| !single.contains(id))
            .filter_map(|id| self.history.media.get(id))
            .collect();
        let (spare, shared) = (
            rows.saturating_sub(single.len() + live.iter().len()),
            BTreeSet::from_iter(others.iter().map(|medium| &medium.label.pool)),
        );
        let fitting = if others.len() <= spare { spare } else { spare.saturating_sub(shared.len()) };
        single.extend(others.iter().rev().take(fitting).map(|medium| medium.id));
        for (medium, cells) in media.into_iter().filter_map(|(id, cells)| Some((self.history.media.get(&id?)?, cells)))
        {
            let id = &medium.id;
            if !single.contains(id) {
                let (count, all) = pools.entry(&medium.label.pool).or_insert_with(|| (0, empty.clone()));
                all.iter_mut().zip(cells).for_each(|(cell, mark)| *cell = mark.max(*cell));
                *count += 1;
                continue;
            }
            let remark = match medium.state() {
                _ if self.pretended.contains(id) => Some(("dead?", Tone::Bad)),
                MediumState::Good => None,
                MediumState::Offsite => Some(("away", Tone::Faint)),
                MediumState::Damaged => Some(("damaged", Tone::Warning)),
                state => Some((state.word(), Tone::Bad)),
            };
            lanes.push(Lane { medium: Some(*id), name: medium.label.name.clone(), remark, cells });
        }
        let merged = pools.into_iter().map(|(pool, (count, cells))| Lane {
            medium: None,
            name: format!("{count} more in {pool}"),
            remark: None,
            cells,
        });
        merged.chain(lanes).chain(live).collect()
    }

    /// The plan as one bar, with what is missing between it and the target.
    pub fn draw_chain(&self, buffer: &mut Buffer, row: Rect) {
        let mut fill = |range: Range, symbol: &str, style: Style| {
            let columns = self.scale.columns(range);
            buffer.set_string(row.x + columns.start as u16, row.y, symbol.repeat(columns.len()), style);
        };
        self.plan.shortfall.stranded.iter().for_each(|range| fill(*range, "░", paint::style(Tone::Faint)));
        let start = self
            .plan
            .steps
            .iter()
            .flat_map(|step| &step.bases)
            .filter(|base| base.stream == self.stream)
            .map(|base| (base.start + 1).min(base.ready + 1))
            .min();
        let reached = self.plan.reached.zip(start).map(|(reached, start)| (reached.number, start));
        reached
            .into_iter()
            .for_each(|(reached, start)| fill(Range::new(start, reached), "█", paint::style(Tone::Good)));
        let (symbol, style) = Mark::Gap.look();
        self.plan
            .shortfall
            .gaps
            .iter()
            .filter(|gap| gap.stream == self.stream)
            .for_each(|gap| fill(gap.range, symbol, style));
        if let Some(column) = reached.and_then(|(_, start)| self.scale.column(start - 1)) {
            buffer.set_string(row.x + column as u16, row.y, "█", paint::style(Tone::Good));
        }
    }

    /// Dates, generations, and the target, on three rows.
    pub fn draw_axis(&self, buffer: &mut Buffer, area: Rect, time_of: impl Fn(u64) -> Option<Timestamp>) {
        let faint = paint::style(Tone::Faint);
        let times: Vec<Timestamp> = self.scale.ticks().filter_map(&time_of).collect();
        let is_long = times.first().zip(times.last()).is_some_and(|(first, last)| (*last - *first).num_days() > 30);
        let mut ending_at = |column: usize, row: u16, text: &str, style: Style| {
            let x = (area.x + column as u16 + 1).saturating_sub(text.chars().count() as u16);
            buffer.set_string(x, area.y + row, text, style);
        };
        ending_at(usize::from(area.width).saturating_sub(1), 2, &"─".repeat(area.width.into()), faint);
        for (number, column) in self.scale.ticks().filter_map(|number| Some((number, self.scale.column(number)?))) {
            let date = time_of(number).map(|time| {
                time.with_timezone(&chrono::Local).format(if is_long { "%F" } else { "%m-%d %R" }).to_string()
            });
            ending_at(column, 0, &date.unwrap_or_default(), faint);
            ending_at(column, 1, &number.to_string(), Style::new());
            ending_at(column, 2, "┴", faint);
        }
        self.scale
            .column(self.plan.target.number)
            .into_iter()
            .for_each(|column| ending_at(column, 2, "▼", ACCENT.not_dim()));
    }
}

impl Lane {
    /// `target` is the column that a thin line runs down.
    pub fn draw(&self, buffer: &mut Buffer, row: Rect, indent: u16, is_selected: bool, target: Option<usize>) {
        let (remark, tone) = self.remark.unwrap_or(("", Tone::Plain));
        let room = usize::from(indent).saturating_sub(3 + if remark.is_empty() { 0 } else { remark.len() + 1 });
        let name = console::truncate_str(&clean(&self.name), room, "…").into_owned();
        let style = if is_selected {
            ACCENT
        } else {
            paint::style(if self.medium.is_some() { Tone::Plain } else { Tone::Faint })
        };
        let (x, _) = buffer.set_stringn(
            row.x,
            row.y,
            format!("{} {name} ", if is_selected { "▶" } else { " " }),
            indent.into(),
            style,
        );
        buffer.set_string(x, row.y, remark, paint::style(tone));
        for (column, mark) in self.cells.iter().enumerate() {
            let (symbol, style) =
                if *mark == Mark::None && target == Some(column) { ("┊", Style::new().cyan()) } else { mark.look() };
            buffer.set_string(row.x + indent + column as u16, row.y, symbol, style);
        }
    }
}
