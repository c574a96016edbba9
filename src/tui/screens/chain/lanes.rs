//! The picture of a history: generations run from left to right, and each medium has a lane.

use std::collections::{BTreeMap, BTreeSet};

use ratatui::buffer::Buffer;
use ratatui::layout::Rect;
use ratatui::style::Style;

use super::scale::Scale;
use crate::model::{History, Holder, Medium, MediumId, MediumState, Range, StreamId, Timestamp};
use crate::planner::Plan;
use crate::text::{Tone, clean};
use crate::tui::paint::{self, ACCENT};

/// What a cell of a lane shows. Where two marks fall on one cell, the later variant is shown.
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
    pub fn appearance(self) -> (&'static str, Style) {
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

pub struct Lane {
    /// None for the live logs, and for a pool's media that are drawn as one.
    pub medium: Option<MediumId>,
    pub name: String,
    remark: Option<(&'static str, Tone)>,
    cells: Vec<Mark>,
}

/// The cells of each medium's lane. The key None is for the live logs.
type Cells = BTreeMap<Option<MediumId>, Vec<Mark>>;

pub struct Picture<'a> {
    /// The history as `stream` sees it.
    pub history: &'a History,
    pub stream: StreamId,
    pub plan: &'a Plan,
    pub assumed_dead: &'a BTreeSet<MediumId>,
    pub scale: Scale,
}

impl Picture<'_> {
    fn is_dead(&self, id: &MediumId) -> bool {
        self.assumed_dead.contains(id) || self.history.media.get(id).is_none_or(|medium| !medium.is_readable())
    }

    fn empty_cells(&self) -> Vec<Mark> {
        vec![Mark::None; self.scale.width.into()]
    }

    /// Puts a mark in `columns` of each lane that `holder` is on: the first mark, or the second if it cannot be read.
    fn put(&self, cells: &mut Cells, holder: &Holder, columns: std::ops::Range<usize>, [usual, dead]: [Mark; 2]) {
        if columns.is_empty() {
            return;
        }
        let live_lane = if holder.set.is_none() { Some(None) } else { None };
        for id in holder.media.iter().map(|id| Some(*id)).chain(live_lane) {
            let mark = if holder.damaged || id.is_some_and(|id| self.is_dead(&id)) { dead } else { usual };
            let lane = cells.entry(id).or_insert_with(|| self.empty_cells());
            for cell in &mut lane[columns.clone()] {
                *cell = mark.max(*cell);
            }
        }
    }

    /// Marks the logs and bases that are in view, and those of them that the plan has chosen.
    fn cells(&self) -> Cells {
        let mut cells = Cells::new();
        let mut chosen_logs: BTreeMap<_, _> = self.plan.steps.iter().map(|step| (Some(step.set), &step.logs)).collect();
        chosen_logs.insert(None, &self.plan.live_logs);
        for run in self.history.runs.iter().filter(|run| run.stream == self.stream) {
            let whole = Range::new(run.after + 1, run.last);
            self.put(&mut cells, &run.holder, self.scale.columns(whole), [Mark::Logs, Mark::DeadLogs]);
            let Some(ranges) = chosen_logs.get(&run.holder.set) else { continue };
            for chosen in ranges.iter().filter_map(|range| range.intersect(run.generations())) {
                let columns = self.scale.columns(if run.is_cumulative { whole } else { chosen });
                self.put(&mut cells, &run.holder, columns, [Mark::ChosenLogs, Mark::DeadLogs]);
            }
        }
        let at = |number: u64| self.scale.column(number).map_or(0..0, |column| column..column + 1);
        for base in self.history.bases.iter().filter(|base| base.stream == self.stream) {
            self.put(&mut cells, &base.holder, at(base.ready), [Mark::Base, Mark::DeadBase]);
        }
        for base in self.plan.steps.iter().flat_map(|step| &step.bases) {
            self.put(&mut cells, &base.holder, at(base.ready), [Mark::ChosenBase; 2]);
        }
        cells
    }

    /// The media that get a lane of their own: those that matter to the plan, and the newest others that fit in `rows`.
    fn media_with_own_lane(&self, cells: &Cells, rows: usize, selected: Option<MediumId>) -> BTreeSet<MediumId> {
        let in_gaps = self.plan.shortfall.gaps.iter().flat_map(|gap| &gap.media);
        let mut ids: BTreeSet<MediumId> =
            self.plan.media.iter().chain(self.assumed_dead).chain(in_gaps).chain(&selected).copied().collect();
        ids.retain(|id| cells.contains_key(&Some(*id)));
        let others: Vec<&Medium> =
            cells.keys().flatten().filter(|id| !ids.contains(id)).filter_map(|id| self.history.media.get(id)).collect();
        let spare_rows = rows.saturating_sub(ids.len());
        // If the others do not all fit, each of their pools needs a row for its shared lane.
        let pools: BTreeSet<_> = others.iter().map(|medium| &medium.label.pool).collect();
        let fitting = if others.len() <= spare_rows { spare_rows } else { spare_rows.saturating_sub(pools.len()) };
        ids.extend(others.iter().rev().take(fitting).map(|medium| medium.id));
        ids
    }

    fn remark(&self, medium: &Medium) -> Option<(&'static str, Tone)> {
        if self.assumed_dead.contains(&medium.id) {
            return Some(("dead?", Tone::Bad));
        }
        match medium.state() {
            MediumState::Good => None,
            MediumState::Offsite => Some(("away", Tone::Faint)),
            MediumState::Damaged => Some(("damaged", Tone::Warning)),
            state => Some((state.word(), Tone::Bad)),
        }
    }

    /// With more media than `rows`, the oldest media that do not matter to this plan share one lane for each pool.
    pub fn lanes(&self, rows: usize, selected: Option<MediumId>) -> Vec<Lane> {
        let mut all_cells = self.cells();
        let live = all_cells.remove(&None).map(|cells| Lane::without_medium("live logs".to_owned(), cells));
        let followed = self.take_followed_lanes(&mut all_cells);
        let rows = rows.saturating_sub(usize::from(live.is_some()) + followed.len());
        let with_own_lane = self.media_with_own_lane(&all_cells, rows, selected);
        let mut lanes = Vec::new();
        // For each pool, how many media share its lane, and their cells.
        let mut pools: BTreeMap<&str, (usize, Vec<Mark>)> = BTreeMap::new();
        for (id, cells) in all_cells {
            let Some(medium) = id.and_then(|id| self.history.media.get(&id)) else { continue };
            if with_own_lane.contains(&medium.id) {
                let name = medium.label.name.clone();
                lanes.push(Lane { medium: Some(medium.id), name, remark: self.remark(medium), cells });
                continue;
            }
            let (count, shared) = pools.entry(&medium.label.pool).or_insert_with(|| (0, self.empty_cells()));
            for (cell, mark) in shared.iter_mut().zip(cells) {
                *cell = mark.max(*cell);
            }
            *count += 1;
        }
        let shared = pools
            .into_iter()
            .map(|(pool, (count, cells))| Lane::without_medium(format!("{count} more in {pool}"), cells));
        shared.chain(lanes).chain(followed).chain(live).collect()
    }

    /// Takes the sound followed sets out of `cells`, and makes one lane of those in each pool.
    fn take_followed_lanes(&self, cells: &mut Cells) -> Vec<Lane> {
        let mut pools: BTreeMap<&str, Vec<Mark>> = BTreeMap::new();
        for medium in self.history.media.values().filter(|medium| medium.is_followed && self.remark(medium).is_none()) {
            let Some(own) = cells.remove(&Some(medium.id)) else { continue };
            let shared = pools.entry(&medium.label.pool).or_insert_with(|| self.empty_cells());
            for (cell, mark) in shared.iter_mut().zip(own) {
                *cell = mark.max(*cell);
            }
        }
        pools.into_iter().map(|(pool, cells)| Lane::without_medium(format!("followed to {pool}"), cells)).collect()
    }

    /// Draws the plan as one bar, with what is missing between its end and the target.
    pub fn draw_chain(&self, buffer: &mut Buffer, row: Rect) {
        let mut fill = |range: Range, symbol: &str, style: Style| {
            let columns = self.scale.columns(range);
            buffer.set_string(row.x + columns.start as u16, row.y, symbol.repeat(columns.len()), style);
        };
        for range in &self.plan.shortfall.stranded {
            fill(*range, "░", paint::style(Tone::Faint));
        }
        let bases = self.plan.steps.iter().flat_map(|step| &step.bases).filter(|base| base.stream == self.stream);
        let start = bases.map(|base| base.start.min(base.ready) + 1).min();
        let chain = self.plan.reached.zip(start);
        if let Some((reached, start)) = chain {
            fill(Range::new(start, reached.number), "█", paint::style(Tone::Good));
        }
        let (symbol, style) = Mark::Gap.appearance();
        for gap in self.plan.shortfall.gaps.iter().filter(|gap| gap.stream == self.stream) {
            fill(gap.range, symbol, style);
        }
        if let Some((_, start)) = chain
            && let Some(column) = self.scale.column(start - 1)
        {
            buffer.set_string(row.x + column as u16, row.y, "█", paint::style(Tone::Good));
        }
    }

    /// Draws the dates, the generations, and the target, on three rows.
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
        if let Some(column) = self.scale.column(self.plan.target.number) {
            ending_at(column, 2, "▼", ACCENT.not_dim());
        }
    }
}

impl Lane {
    fn without_medium(name: String, cells: Vec<Mark>) -> Self {
        Self { medium: None, name, remark: None, cells }
    }

    pub fn is_of(&self, medium: Option<MediumId>) -> bool {
        self.medium.is_some() && self.medium == medium
    }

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
        let label = format!("{} {name} ", if is_selected { "▶" } else { " " });
        let (x, _) = buffer.set_stringn(row.x, row.y, label, indent.into(), style);
        buffer.set_string(x, row.y, remark, paint::style(tone));
        for (column, mark) in self.cells.iter().enumerate() {
            let (symbol, style) = if *mark == Mark::None && target == Some(column) {
                ("┊", Style::new().cyan())
            } else {
                mark.appearance()
            };
            buffer.set_string(row.x + indent + column as u16, row.y, symbol, style);
        }
    }
}
