//! The chain screen: shows the restore chain of a source, and what would happen if media died.
//!
//! The planner is a pure function, so each key plans again at once, without the worker.

mod draw;
mod lanes;
mod scale;

use std::collections::BTreeSet;
use std::sync::Arc;

use ratatui::Frame;
use ratatui::crossterm::event::KeyCode;
use ratatui::layout::{Position, Rect};

use super::{Context, RESTORE, Screen, WhatIf, arguments, flagged};
use crate::model::{History, MediumId, Point, Range, Stream, StreamId};
use crate::ops::chain_view::ChainView;
use crate::planner::{self, Plan, Request};
use crate::tui::paint::Keys;
use crate::tui::worker::{Arguments, Ask, Facts, News};
use scale::Scale;

#[derive(Default)]
pub struct Chain {
    source: String,
    chain_view: Arc<ChainView>,
    /// Why the chain could not be read.
    error: Option<String>,
    /// Which log stream is shown, counted back from the newest.
    streams_back: usize,
    /// The history as that stream sees it.
    history: History,
    /// The generation to restore to. None follows the latest point.
    target: Option<u64>,
    assumed_dead: BTreeSet<MediumId>,
    is_machine_lost: bool,
    plan: Option<Plan>,
    /// The generations that are on the screen.
    view: Option<Range>,
    selected: Option<MediumId>,
    /// The text that is being typed after `/`.
    search: Option<String>,
    drawn: Option<Drawn>,
}

/// The lanes of the last frame, which keys and clicks refer to.
struct Drawn {
    area: Rect,
    scale: Scale,
    /// The medium of each lane, including the lanes that are scrolled out of view.
    lanes: Vec<Option<MediumId>>,
    first_lane: usize,
}

impl Chain {
    fn stream(&self) -> Option<&Stream> {
        self.history.stream(self.chain_view.history.streams.iter().rev().nth(self.streams_back)?.id)
    }

    /// Works out `history` for the chosen stream, and plans again.
    fn project(&mut self) {
        let id = self.chain_view.history.streams.iter().rev().nth(self.streams_back).map_or(0, |stream| stream.id);
        let history = planner::project(&self.chain_view.history, id);
        self.history = if self.is_machine_lost { history.on_media_only() } else { history.into_owned() };
        self.replan();
    }

    fn replan(&mut self) {
        let Some((stream, known)) = self.stream().map(|stream| (stream.id, stream.known)) else {
            self.plan = None;
            return;
        };
        self.target = self.target.map(|number| number.max(known.first)).filter(|number| *number < known.last);
        let target = Point { stream, number: self.target.unwrap_or(known.last) };
        let needs_open_log = self.target.is_none() && (self.chain_view.needs_open_log || self.is_machine_lost);
        let request = Request { needs_open_log, ..Request::new(target, &[], &self.assumed_dead) };
        let plan = planner::plan(&self.history, &request);
        let view = self.view.unwrap_or_else(|| self.initial_view(stream, known));
        self.view = Some(scroll_to(view, target.number, known));
        self.selected = self.selected.or(plan.media.last().copied());
        self.plan = Some(plan);
    }

    /// The first view goes back to the third newest base, so that it shows the chain and what could stand in for it.
    fn initial_view(&self, stream: StreamId, known: Range) -> Range {
        let starts: BTreeSet<u64> =
            self.history.bases.iter().filter(|base| base.stream == stream).map(|base| base.start).collect();
        let first = starts.iter().skip(1).rev().nth(2).map_or(known.first, |start| *start);
        Range::new(first, known.last)
    }

    fn target_number(&self) -> u64 {
        self.plan.as_ref().map_or(0, |plan| plan.target.number)
    }

    /// How many generations an arrow key moves the target: those of one column, and at least one.
    fn arrow_step(&self) -> u64 {
        let (Some(drawn), Some(view)) = (&self.drawn, self.view) else { return 1 };
        ((view.last - view.first) / u64::from(drawn.scale.width.max(1))).max(1)
    }

    fn zoom(&mut self, is_in: bool) {
        let Some(view) = self.view else { return };
        let target = self.target_number();
        let scale = |distance: u64| if is_in { distance / 2 } else { distance.saturating_mul(2).max(2) };
        let first = target.saturating_sub(scale(target - view.first));
        let last = target.saturating_add(scale(view.last - target));
        self.view = Some(Range::new(first, last));
    }

    /// Moves the target to the point of the nearest set in that direction.
    fn jump_to_set(&mut self, is_forward: bool) {
        let target = self.target_number();
        let shown = self.stream().map(|stream| stream.id);
        let bases = self.history.bases.iter().filter(|base| Some(base.stream) == shown);
        let runs = self.history.runs.iter().filter(|run| Some(run.stream) == shown && run.holder.set.is_some());
        let points = bases.map(|base| base.ready).chain(runs.map(|run| run.last));
        self.target = if is_forward {
            points.filter(|point| *point > target).min()
        } else {
            points.filter(|point| *point < target).max().or(Some(target))
        };
    }

    fn step_lane(&mut self, is_down: bool) {
        let media: Vec<MediumId> = self.drawn.iter().flat_map(|drawn| &drawn.lanes).flatten().copied().collect();
        let index = match media.iter().position(|id| Some(*id) == self.selected) {
            Some(index) if is_down => index + 1,
            Some(index) => index.saturating_sub(1),
            None => 0,
        };
        self.selected = media.get(index).or(media.last()).copied();
    }

    /// Moves the target to a generation by its number, or to the end of a medium by a part of its label.
    fn find(&mut self, text: &str) {
        let wanted = text.trim().to_lowercase();
        if wanted.is_empty() {
            return;
        }
        if let Ok(number) = wanted.parse() {
            self.target = Some(number);
            return;
        }
        let Some(medium) =
            self.history.media.values().rfind(|medium| medium.label.name.to_lowercase().contains(&wanted))
        else {
            return;
        };
        let bases = self.history.bases.iter().filter(|base| base.holder.media.contains(&medium.id));
        let runs = self.history.runs.iter().filter(|run| run.holder.media.contains(&medium.id));
        self.selected = Some(medium.id);
        self.target = bases.map(|base| base.ready).chain(runs.map(|run| run.last)).max();
    }

    fn toggle_assumed_dead(&mut self) {
        let Some(medium) = self.selected else { return };
        if !self.assumed_dead.remove(&medium) {
            self.assumed_dead.insert(medium);
        }
    }

    fn what_if(&self) -> WhatIf {
        let labels = self.history.labels(&Vec::from_iter(self.assumed_dead.iter().copied()));
        let mut flags: Arguments = flagged("--without", labels.iter().map(String::as_str)).collect();
        if self.is_machine_lost {
            flags.push("--no-live-logs".into());
        }
        let is_older_stream = self.streams_back > 0;
        let newest_signature = self.chain_view.history.streams.last().map(|stream| &stream.name.signature);
        if is_older_stream
            && let Some(stream) = self.stream()
            && Some(&stream.name.signature) == newest_signature
        {
            flags.extend(flagged("--timeline", [stream.name.branch.to_string().as_str()]));
        }
        let is_latest = self.target.is_none() && !is_older_stream;
        let target = if is_latest { String::new() } else { format!("gen:{}", self.target_number()) };
        WhatIf { target, flags }
    }

    /// Returns whether the key was used for the search that is being typed.
    fn search_key(&mut self, key: KeyCode) -> bool {
        let Some(text) = &mut self.search else { return false };
        match key {
            KeyCode::Char(letter) => text.push(letter),
            KeyCode::Backspace => drop(text.pop()),
            KeyCode::Esc => self.search = None,
            KeyCode::Enter => {
                let text = std::mem::take(text);
                self.search = None;
                self.find(&text);
            }
            _ => return false,
        }
        true
    }

    /// Returns whether the key was used.
    fn command_key(&mut self, key: KeyCode, context: &mut Context) -> bool {
        match key {
            KeyCode::Char('/') => self.search = Some(String::new()),
            KeyCode::Left => self.target = Some(self.target_number().saturating_sub(self.arrow_step())),
            KeyCode::Right => self.target = Some(self.target_number().saturating_add(self.arrow_step())),
            KeyCode::Home => self.target = Some(0),
            KeyCode::End => self.target = None,
            KeyCode::Char('[' | ']') => self.jump_to_set(key == KeyCode::Char(']')),
            KeyCode::Up | KeyCode::Down => self.step_lane(key == KeyCode::Down),
            KeyCode::Char('+' | '=' | '-') => self.zoom(key != KeyCode::Char('-')),
            // A second `z` goes back to the initial view.
            KeyCode::Char('z') => {
                self.view = self.stream().map(|stream| stream.known).filter(|all| Some(*all) != self.view)
            }
            KeyCode::Char('x' | ' ') => self.toggle_assumed_dead(),
            KeyCode::Char('l') => {
                self.is_machine_lost = !self.is_machine_lost;
                self.project();
            }
            KeyCode::Esc => {
                self.is_machine_lost = false;
                self.assumed_dead.clear();
                self.project();
            }
            KeyCode::Char('t') => {
                self.streams_back = (self.streams_back + 1) % self.chain_view.history.streams.len().max(1);
                self.target = None;
                self.view = None;
                self.project();
            }
            KeyCode::Char('s') => {
                let next = context.facts.status.sources.iter().skip_while(|source| source.source != self.source).nth(1);
                context.focus.source = next.map(|source| source.source.clone()).unwrap_or_default();
                self.refresh(context);
            }
            KeyCode::Enter => {
                context.focus.what_if = Some(self.what_if());
                context.next = Some(RESTORE);
            }
            _ => return false,
        }
        true
    }
}

/// Moves `view` as little as it takes to show `target`, and keeps it within the `known` generations.
fn scroll_to(view: Range, target: u64, known: Range) -> Range {
    let length = view.last.saturating_sub(view.first).min(known.last - known.first);
    let first = view.first.min(target).max(target.saturating_sub(length)).clamp(known.first, known.last - length);
    Range::new(first, first + length)
}

impl Screen for Chain {
    fn about(&self) -> &'static str {
        "Each medium has a lane, with its logs as a bar and its bases as diamonds. The bottom lane is the restore to \
         the target ▼.\n\
         Nothing is changed here: `dead?` is only pretended. `away` is off site."
    }

    fn keys(&self) -> Keys {
        if self.search.is_some() {
            return vec![("Enter", "go there"), ("Esc", "cancel")];
        }
        vec![
            ("←→", "target"),
            ("↑↓", "medium"),
            ("x", "what if dead"),
            ("+-", "zoom"),
            ("Enter", "restore"),
            ("s", "source"),
            ("l", "what if no live logs"),
            ("[]", "previous, next set"),
            ("z", "all history"),
            ("/", "generation or label"),
            ("Home End", "first, latest"),
            ("t", "timeline"),
            ("Esc", "stop pretending"),
        ]
    }

    fn command(&self, _facts: &Facts) -> Option<Arguments> {
        self.plan.as_ref()?;
        let WhatIf { target, flags } = self.what_if();
        let mut command = arguments(["plan", &self.source]);
        command.extend(flagged("--to", [target.as_str()]));
        command.extend(flags);
        Some(command)
    }

    fn refresh(&mut self, context: &mut Context) {
        let Some(source) = context.source() else { return };
        if source.source != self.source {
            *self = Self { source: source.source.clone(), ..Self::default() };
        }
        context.asks.push(Ask::ChainView(self.source.clone()));
    }

    fn take(&mut self, news: News, _context: &mut Context) {
        match news {
            News::ChainView(Ok(chain_view)) if chain_view.source == self.source => {
                self.chain_view = chain_view;
                self.error = None;
                self.project();
            }
            News::ChainView(Err(error)) => {
                self.error = Some(error.to_string());
                self.plan = None;
            }
            _ => {}
        }
    }

    fn key(&mut self, key: KeyCode, context: &mut Context) -> bool {
        let is_used = self.search_key(key) || self.command_key(key, context);
        if is_used {
            self.replan();
        }
        is_used
    }

    fn click(&mut self, at: Position, _context: &mut Context) {
        let Some(Drawn { area, scale, lanes, first_lane }) = &self.drawn else { return };
        let index = first_lane + usize::from(at.y.saturating_sub(area.y));
        if area.contains(at)
            && let Some(Some(medium)) = lanes.get(index)
        {
            self.selected = Some(*medium);
        }
        if at.y <= area.bottom()
            && let Some(column) = at.x.checked_sub(area.right() - scale.width)
        {
            self.target = Some(scale.generation(column));
        }
        self.replan();
    }

    fn is_typing(&self) -> bool {
        self.search.is_some()
    }

    fn draw(&mut self, frame: &mut Frame, area: Rect, _facts: &Facts) {
        if let Some(drawn) = self.draw_all(frame, area) {
            self.drawn = Some(drawn);
        }
    }
}
