//! What if? The planner is a pure function, so each key plans again on the spot.

use std::collections::BTreeSet;
use std::sync::Arc;

use ratatui::Frame;
use ratatui::crossterm::event::KeyCode;
use ratatui::layout::{Constraint, Layout, Position, Rect};
use ratatui::text::{Line, Span};

use super::lanes::{Mark, Picture, Scale};
use super::{Context, RESTORE, Screen, flagged, words};
use crate::model::{History, MediumId, Point, Range, Stream, Timestamp, words as say};
use crate::ops::chain_view::ChainView;
use crate::planner::{self, Plan, Request, Status};
use crate::text::{Text, Tone};
use crate::tui::paint;
use crate::tui::paint::Keys;
use crate::tui::worker::{Ask, Facts, News, Words};

#[derive(Default)]
pub struct Chain {
    source: String,
    chain_view: Arc<ChainView>,
    trouble: Option<String>,
    /// How many streams before the newest.
    back: usize,
    /// The history as that stream sees it.
    line: History,
    /// None follows the latest point.
    target: Option<u64>,
    pretended: BTreeSet<MediumId>,
    is_machine_lost: bool,
    plan: Option<Plan>,
    view: Option<Range>,
    selected: Option<MediumId>,
    search: Option<String>,
    /// From the last frame: the lanes, the first that was shown, and where.
    lanes: Vec<Option<MediumId>>,
    top: usize,
    drawn: Option<(Rect, Scale)>,
}

impl Chain {
    fn stream(&self) -> Option<&Stream> {
        self.line.stream(self.chain_view.history.streams.iter().rev().nth(self.back)?.id)
    }

    fn project(&mut self) {
        let id = self.chain_view.history.streams.iter().rev().nth(self.back).map_or(0, |stream| stream.id);
        let line = planner::project(&self.chain_view.history, id);
        self.line = if self.is_machine_lost { line.on_media_only() } else { line.into_owned() };
        self.replan();
    }

    fn replan(&mut self) {
        let Some((stream, known)) = self.stream().map(|stream| (stream.id, stream.known)) else {
            return self.plan = None;
        };
        self.target = self.target.map(|number| number.max(known.first)).filter(|number| *number < known.last);
        let target = Point { stream, number: self.target.unwrap_or(known.last) };
        let needs_open_log = self.target.is_none() && (self.chain_view.needs_open_log || self.is_machine_lost);
        let plan = planner::plan(&self.line, &Request { needs_open_log, ..Request::new(target, &[], &self.pretended) });
        // At first, back to the third newest base: the chain, and what could stand in for it.
        let starts =
            BTreeSet::from_iter(self.line.bases.iter().filter(|base| base.stream == stream).map(|base| base.start));
        let view = self.view.unwrap_or_else(|| {
            Range::new(starts.iter().skip(1).rev().nth(2).map_or(known.first, |start| *start), known.last)
        });
        let count = view.last.saturating_sub(view.first).min(known.last - known.first);
        let first = view
            .first
            .min(target.number)
            .max(target.number.saturating_sub(count))
            .clamp(known.first, known.last - count);
        self.view = Some(Range::new(first, first + count));
        self.selected = self.selected.or(plan.media.last().copied());
        self.plan = Some(plan);
    }

    fn at(&self) -> u64 {
        self.plan.as_ref().map_or(0, |plan| plan.target.number)
    }

    fn zoom(&mut self, is_in: bool) {
        let (at, Some(view)) = (self.at(), self.view) else { return };
        let scale = |distance: u64| if is_in { distance / 2 } else { distance.saturating_mul(2).max(2) };
        self.view =
            Some(Range::new(at.saturating_sub(scale(at - view.first)), at.saturating_add(scale(view.last - at))));
    }

    /// To the point of the nearest set in that direction.
    fn leap(&mut self, is_forward: bool) {
        let (at, stream) = (self.at(), self.stream().map(|stream| stream.id));
        let bases = self.line.bases.iter().map(|base| (base.stream, base.ready));
        let ends =
            bases.chain(self.line.runs.iter().filter(|run| run.holder.set.is_some()).map(|run| (run.stream, run.last)));
        let ends = ends.filter(|(own, _)| Some(*own) == stream).map(|(_, number)| number);
        self.target = if is_forward {
            ends.filter(|end| *end > at).min()
        } else {
            ends.filter(|end| *end < at).max().or(Some(at))
        };
    }

    fn step_lane(&mut self, is_down: bool) {
        let media: Vec<MediumId> = self.lanes.iter().flatten().copied().collect();
        let at = media
            .iter()
            .position(|id| Some(*id) == self.selected)
            .map(|at| if is_down { at + 1 } else { at.saturating_sub(1) });
        self.selected = media.get(at.unwrap_or(0)).or(media.last()).copied();
    }

    /// A generation by its number, or the end of a medium by its label.
    fn find(&mut self, text: &str) {
        let wanted = text.trim().to_lowercase();
        if let Ok(number) = wanted.parse() {
            self.target = Some(number);
        } else if let Some(medium) = self
            .line
            .media
            .values()
            .rfind(|medium| !wanted.is_empty() && medium.label.name.to_lowercase().contains(&wanted))
        {
            let bases = self.line.bases.iter().map(|base| (&base.holder, base.ready));
            let held = bases
                .chain(self.line.runs.iter().map(|run| (&run.holder, run.last)))
                .filter(|(holder, _)| holder.media.contains(&medium.id));
            (self.selected, self.target) = (Some(medium.id), held.map(|(_, number)| number).max());
        }
    }

    /// That of the nearest generation before it whose time is known.
    fn time_of(&self, number: u64) -> Option<Timestamp> {
        let point = self.chain_view.history.own_point(Point { stream: self.stream()?.id, number });
        self.chain_view.times.range(Point { number: 0, ..point }..=point).next_back().map(|(_, time)| *time)
    }

    fn what_if(&self) -> (String, Words) {
        let (labels, is_older) = (self.line.labels(&Vec::from_iter(self.pretended.iter().copied())), self.back > 0);
        let mut flags: Words = flagged("--without", labels.iter().map(String::as_str)).collect();
        flags.extend(self.is_machine_lost.then(|| "--no-live-logs".into()));
        let newest = self.chain_view.history.streams.last().map(|stream| &stream.name.signature);
        let branch = self
            .stream()
            .filter(|stream| is_older && Some(&stream.name.signature) == newest)
            .map(|stream| stream.name.branch.to_string());
        flags.extend(flagged("--timeline", branch.as_deref()));
        (if self.target.is_some() || is_older { format!("gen:{}", self.at()) } else { String::new() }, flags)
    }

    fn verdict(&self, plan: &Plan) -> Text {
        let point = |number: u64| {
            format!(
                "generation {number}{}",
                self.time_of(number).map(|time| format!(", {}", paint::minute(time))).unwrap_or_default()
            )
        };
        let (target, mut text) = (plan.target.number, Text::default());
        match (plan.status(), plan.reached) {
            (Status::Complete, _) => {
                text.spans([Tone::Good.on("COMPLETE  "), format!("reaches {}", point(target)).into()])
            }
            (_, Some(reached)) => {
                let lost = self
                    .time_of(target)
                    .zip(self.time_of(reached.number))
                    .map(|(to, from)| format!(", and loses {}", say::duration(to - from)));
                text.spans([
                    Tone::Warning.on("PARTIAL   "),
                    format!("stops at {}{}", point(reached.number), lost.unwrap_or_default()).into(),
                ]);
            }
            (_, None) => {
                text.spans([Tone::Bad.on("IMPOSSIBLE  "), format!("no base leads to {}", point(target)).into()])
            }
        }
        if !plan.media.is_empty() {
            let (mut load, count) = (self.line.labels(&plan.media), plan.media.len());
            if count > 5 {
                load.splice(2..count - 2, [format!("{} more", count - 4)]);
            }
            load.extend(plan.live_logs.first().map(|_| "live logs".to_owned()));
            text.spans([Tone::Faint.on("Load      "), load.join(" → ").into()]);
        }
        for gap in plan.shortfall.gaps.iter().take(2) {
            let held = if gap.media.is_empty() {
                "on no medium".to_owned()
            } else {
                format!("held by {}", say::few(&self.line.labels(&gap.media)))
            };
            text.spans([Tone::Bad.on("Gap       "), format!("{}, {held}", say::generations(&[gap.range])).into()]);
        }
        text
    }
}

impl Screen for Chain {
    fn about(&self) -> &'static str {
        "Each medium has a lane, with its logs as a bar and its bases as diamonds. The bottom lane is the restore to the target ▼.\n\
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

    fn command(&self, _facts: &Facts) -> Option<Words> {
        let (target, flags) = self.what_if();
        self.plan.as_ref().map(|_| {
            words(["plan", &self.source]).into_iter().chain(flagged("--to", [target.as_str()])).chain(flags).collect()
        })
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
                (self.chain_view, self.trouble) = (chain_view, None);
                self.project();
            }
            News::ChainView(Err(error)) => (self.trouble, self.plan) = (Some(error.to_string()), None),
            _ => {}
        }
    }

    fn key(&mut self, key: KeyCode, context: &mut Context) -> bool {
        let step = self
            .drawn
            .zip(self.view)
            .map_or(1, |((_, scale), view)| ((view.last - view.first) / u64::from(scale.width.max(1))).max(1));
        match (key, &mut self.search) {
            (KeyCode::Char(letter), Some(text)) => text.push(letter),
            (KeyCode::Backspace, Some(text)) => drop(text.pop()),
            (KeyCode::Esc, Some(_)) => self.search = None,
            (KeyCode::Enter, search @ Some(_)) => search.take().iter().for_each(|text| self.find(text)),
            (KeyCode::Char('/'), _) => self.search = Some(String::new()),
            (KeyCode::Left, _) => self.target = Some(self.at().saturating_sub(step)),
            (KeyCode::Right, _) => self.target = Some(self.at().saturating_add(step)),
            (KeyCode::Home, _) => self.target = Some(0),
            (KeyCode::End, _) => self.target = None,
            (KeyCode::Char('[' | ']'), _) => self.leap(key == KeyCode::Char(']')),
            (KeyCode::Up | KeyCode::Down, _) => self.step_lane(key == KeyCode::Down),
            (KeyCode::Char('+' | '=' | '-'), _) => self.zoom(key != KeyCode::Char('-')),
            (KeyCode::Char('z'), _) => {
                self.view = self.stream().map(|stream| stream.known).filter(|all| Some(*all) != self.view)
            }
            (KeyCode::Char('x' | ' '), _) => self.pretended = &self.pretended ^ &BTreeSet::from_iter(self.selected),
            (KeyCode::Char('l') | KeyCode::Esc, _) => {
                self.is_machine_lost = key != KeyCode::Esc && !self.is_machine_lost;
                self.pretended.retain(|_| key != KeyCode::Esc);
                self.project();
            }
            (KeyCode::Char('t'), _) => {
                (self.back, self.target, self.view) =
                    ((self.back + 1) % self.chain_view.history.streams.len().max(1), None, None);
                self.project();
            }
            (KeyCode::Char('s'), _) => {
                let mut after =
                    context.facts.status.sources.iter().skip_while(|source| source.source != self.source).skip(1);
                context.focus.source = after.next().map(|source| source.source.clone()).unwrap_or_default();
                self.refresh(context);
            }
            (KeyCode::Enter, _) => (context.focus.what_if, context.next) = (Some(self.what_if()), Some(RESTORE)),
            _ => return false,
        }
        self.replan();
        true
    }

    fn click(&mut self, at: Position, _context: &mut Context) {
        let Some((area, scale)) = self.drawn else { return };
        let lane = self.lanes.get(self.top + usize::from(at.y.saturating_sub(area.y))).filter(|_| area.contains(at));
        self.selected = lane.copied().flatten().or(self.selected);
        if let Some(column) = at.x.checked_sub(area.right() - scale.width).filter(|_| at.y <= area.bottom()) {
            self.target = Some(scale.generation(column));
        }
        self.replan();
    }

    fn is_typing(&self) -> bool {
        self.search.is_some()
    }

    fn draw(&mut self, frame: &mut Frame, area: Rect, _facts: &Facts) {
        let (Some(plan), Some(view), Some(stream)) = (&self.plan, self.view, self.stream()) else {
            let is_loaded = self.chain_view.source == self.source;
            let message = self.trouble.as_deref().unwrap_or(if is_loaded {
                "There is no backup yet. Screen 3 takes one."
            } else {
                "Reading the catalog…"
            });
            let room = paint::section(frame, area, &self.source);
            return paint::text(frame, room, &Text::of(message), &mut 0);
        };
        let part = if view == stream.known {
            format!("generations {view}")
        } else {
            format!("generations {view} of {}", stream.known)
        };
        let branch = if self.chain_view.history.streams.len() > 1 {
            format!(
                ", log stream {} of {}",
                self.chain_view.history.streams.len() - self.back,
                self.chain_view.history.streams.len()
            )
        } else {
            String::new()
        };
        let [top, bottom] = Layout::vertical([Constraint::Fill(1), Constraint::Length(5)]).areas(area);
        let room = paint::section(frame, top, &format!("{}: {part}{branch}", self.source));
        let longest = self.line.media.values().map(|medium| medium.label.name.len()).max().unwrap_or(0) as u16;
        let indent = (longest + 9).clamp(20, (room.width * 2 / 5).max(20));
        let picture = Picture {
            history: &self.line,
            stream: stream.id,
            plan,
            pretended: &self.pretended,
            scale: Scale { view, width: room.width - indent },
        };
        let rows = usize::from(room.height.saturating_sub(6)).max(1);
        let lanes = picture.lanes(rows, self.selected);
        let selected =
            lanes.iter().position(|lane| lane.medium.is_some() && lane.medium == self.selected).unwrap_or(self.top);
        let first = self.top.clamp((selected + 1).saturating_sub(rows), selected).min(lanes.len().saturating_sub(rows));
        let shown = Rect { y: room.y + 3, height: lanes.len().min(rows) as u16, ..room };

        let (buffer, plot) =
            (frame.buffer_mut(), |y: u16| Rect { x: room.x + indent, y, width: picture.scale.width, height: 1 });
        picture.draw_axis(buffer, plot(room.y), |number| self.time_of(number));
        for (lane, row) in lanes.iter().skip(first).zip(shown.rows()) {
            lane.draw(
                buffer,
                row,
                indent,
                lane.medium.is_some() && lane.medium == self.selected,
                picture.scale.column(plan.target.number),
            );
        }
        let faint = paint::style(Tone::Faint);
        let more =
            |count: usize, arrow: &str| if count > 0 { format!("  {arrow} {count} more") } else { String::new() };
        buffer.set_string(room.x, room.y + 2, more(first, "↑"), faint);
        buffer.set_string(room.x, shown.bottom(), more(lanes.len().saturating_sub(first + rows), "↓"), faint);
        buffer.set_string(room.x + indent, shown.bottom(), "─".repeat(picture.scale.width.into()), faint);
        buffer.set_string(room.x, shown.bottom() + 1, "  restore", paint::style(Tone::Strong));
        picture.draw_chain(buffer, plot(shown.bottom() + 1));
        let legend = [
            (&[Mark::Logs, Mark::Base][..], "logs, base"),
            (&[Mark::ChosenLogs, Mark::ChosenBase], "chosen"),
            (&[Mark::DeadLogs, Mark::DeadBase], "dead"),
            (&[Mark::Gap], "gap"),
        ];
        let legend = legend.iter().flat_map(|(marks, name)| {
            marks
                .iter()
                .map(|mark| Span::styled(mark.look().0, mark.look().1))
                .chain([Span::styled(format!(" {name}   "), faint)])
        });
        let last_line = match &self.search {
            Some(text) => paint::line([Tone::Strong.on(format!("Go to generation or label: {text}▏"))]),
            None => Line::from_iter(legend.chain([Span::styled("░ stranded", faint)])).right_aligned(),
        };
        frame.render_widget(last_line, Rect { y: room.bottom() - 1, height: 1, ..room });
        let is_pretending = !self.pretended.is_empty() || self.is_machine_lost;
        let room = paint::section(frame, bottom, if is_pretending { "What if" } else { "Plan" });
        paint::text(frame, room, &self.verdict(plan), &mut 0);
        (self.drawn, self.top, self.lanes) =
            (Some((shown, picture.scale)), first, lanes.iter().map(|lane| lane.medium).collect());
    }
}
