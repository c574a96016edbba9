//! Draws the chain screen: the lanes above, and the verdict on the plan below.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::text::{Line, Span};

use super::lanes::{Lane, Mark, Picture};
use super::scale::Scale;
use super::{Chain, Drawn};
use crate::model::{Point, Range, Stream, Timestamp, words};
use crate::planner::{Plan, Status};
use crate::text::{Text, Tone};
use crate::tui::paint;

impl Chain {
    /// Returns where the lanes were drawn, or None if there is no plan to show.
    pub(super) fn draw_all(&self, frame: &mut Frame, area: Rect) -> Option<Drawn> {
        let (Some(plan), Some(view), Some(stream)) = (&self.plan, self.view, self.stream()) else {
            let room = paint::section(frame, area, &self.source);
            paint::text(frame, room, &Text::of(self.reason_for_no_plan()), &mut 0);
            return None;
        };
        let [top, bottom] = Layout::vertical([Constraint::Fill(1), Constraint::Length(5)]).areas(area);
        let room = paint::section(frame, top, &self.title(stream, view));
        let longest_label = self.history.media.values().map(|medium| medium.label.name.len()).max().unwrap_or(0) as u16;
        let indent = (longest_label + 9).clamp(20, (room.width * 2 / 5).max(20));
        let picture = Picture {
            history: &self.history,
            stream: stream.id,
            plan,
            assumed_dead: &self.assumed_dead,
            scale: Scale { view, width: room.width - indent },
        };
        let drawn = self.draw_picture(frame, room, indent, &picture);
        let last_line = match &self.search {
            Some(text) => paint::line([Tone::Strong.on(format!("Go to generation or label: {text}▏"))]),
            None => legend(),
        };
        frame.render_widget(last_line, Rect { y: room.bottom() - 1, height: 1, ..room });

        let is_scenario = !self.assumed_dead.is_empty() || self.is_machine_lost;
        let room = paint::section(frame, bottom, if is_scenario { "What if" } else { "Plan" });
        paint::text(frame, room, &self.verdict(plan), &mut 0);
        Some(drawn)
    }

    fn reason_for_no_plan(&self) -> &str {
        match &self.error {
            Some(error) => error,
            None if self.chain_view.source == self.source => "There is no backup yet. Screen 3 takes one.",
            None => "Reading the catalog…",
        }
    }

    fn title(&self, stream: &Stream, view: Range) -> String {
        let mut title = format!("{}: generations {view}", self.source);
        if view != stream.known {
            title += &format!(" of {}", stream.known);
        }
        let streams = self.chain_view.history.streams.len();
        if streams > 1 {
            title += &format!(", log stream {} of {streams}", streams - self.streams_back);
        }
        title
    }

    /// Draws the axis, the lanes and the restore's bar. The first `indent` columns are for their names.
    fn draw_picture(&self, frame: &mut Frame, room: Rect, indent: u16, picture: &Picture) -> Drawn {
        let scale = picture.scale;
        let rows = usize::from(room.height.saturating_sub(6)).max(1);
        let lanes = picture.lanes(rows, self.selected);
        let first_lane = self.first_lane(&lanes, rows);
        let area = Rect { y: room.y + 3, height: lanes.len().min(rows) as u16, ..room };

        let buffer = frame.buffer_mut();
        let plot_row = |y: u16| Rect { x: room.x + indent, y, width: scale.width, height: 1 };
        picture.draw_axis(buffer, plot_row(room.y), |number| self.time_of(number));
        for (lane, row) in lanes.iter().skip(first_lane).zip(area.rows()) {
            lane.draw(buffer, row, indent, lane.is_of(self.selected), scale.column(picture.plan.target.number));
        }
        let faint = paint::style(Tone::Faint);
        let more =
            |count: usize, arrow: &str| if count > 0 { format!("  {arrow} {count} more") } else { String::new() };
        buffer.set_string(room.x, room.y + 2, more(first_lane, "↑"), faint);
        buffer.set_string(room.x, area.bottom(), more(lanes.len().saturating_sub(first_lane + rows), "↓"), faint);
        buffer.set_string(room.x + indent, area.bottom(), "─".repeat(scale.width.into()), faint);
        buffer.set_string(room.x, area.bottom() + 1, "  restore", paint::style(Tone::Strong));
        picture.draw_chain(buffer, plot_row(area.bottom() + 1));
        Drawn { area, scale, lanes: lanes.iter().map(|lane| lane.medium).collect(), first_lane }
    }

    /// Scrolls as little as it takes from the last frame to show the selected lane.
    fn first_lane(&self, lanes: &[Lane], rows: usize) -> usize {
        let previous = self.drawn.as_ref().map_or(0, |drawn| drawn.first_lane);
        let selected = lanes.iter().position(|lane| lane.is_of(self.selected)).unwrap_or(previous);
        previous.clamp((selected + 1).saturating_sub(rows), selected).min(lanes.len().saturating_sub(rows))
    }

    /// The time of a generation. If that is not known, the time of the nearest earlier generation stands in.
    fn time_of(&self, number: u64) -> Option<Timestamp> {
        let point = self.chain_view.history.own_point(Point { stream: self.stream()?.id, number });
        self.chain_view.times.range(Point { number: 0, ..point }..=point).next_back().map(|(_, time)| *time)
    }

    fn point_name(&self, number: u64) -> String {
        match self.time_of(number) {
            Some(time) => format!("generation {number}, {}", paint::minute(time)),
            None => format!("generation {number}"),
        }
    }

    fn verdict(&self, plan: &Plan) -> Text {
        let target = plan.target.number;
        let (verdict, detail) = match (plan.status(), plan.reached) {
            (Status::Complete, _) => (Tone::Good.on("COMPLETE  "), format!("reaches {}", self.point_name(target))),
            (_, Some(reached)) => {
                let mut detail = format!("stops at {}", self.point_name(reached.number));
                if let (Some(from), Some(to)) = (self.time_of(reached.number), self.time_of(target)) {
                    detail += &format!(", and loses {}", words::duration(to - from));
                }
                (Tone::Warning.on("PARTIAL   "), detail)
            }
            (_, None) => (Tone::Bad.on("IMPOSSIBLE  "), format!("no base leads to {}", self.point_name(target))),
        };
        let mut text = Text::default();
        text.spans([verdict, detail.into()]);
        if !plan.media.is_empty() {
            let mut labels = self.history.labels(&plan.media);
            let count = plan.media.len();
            if count > 5 {
                labels.splice(2..count - 2, [format!("{} more", count - 4)]);
            }
            if !plan.live_logs.is_empty() {
                labels.push("live logs".to_owned());
            }
            text.spans([Tone::Faint.on("Load      "), labels.join(" → ").into()]);
        }
        for gap in plan.shortfall.gaps.iter().take(2) {
            let holders = if gap.media.is_empty() {
                "on no medium".to_owned()
            } else {
                format!("held by {}", words::few(&self.history.labels(&gap.media)))
            };
            text.spans([Tone::Bad.on("Gap       "), format!("{}, {holders}", words::generations(&[gap.range])).into()]);
        }
        text
    }
}

fn legend() -> Line<'static> {
    let faint = paint::style(Tone::Faint);
    let entries: [(&[Mark], &str); 4] = [
        (&[Mark::Logs, Mark::Base], "logs, base"),
        (&[Mark::ChosenLogs, Mark::ChosenBase], "chosen"),
        (&[Mark::DeadLogs, Mark::DeadBase], "dead"),
        (&[Mark::Gap], "gap"),
    ];
    let mut line = Line::default();
    for (marks, name) in entries {
        for mark in marks {
            let (symbol, style) = mark.appearance();
            line.push_span(Span::styled(symbol, style));
        }
        line.push_span(Span::styled(format!(" {name}   "), faint));
    }
    line.push_span(Span::styled("░ stranded", faint));
    line.right_aligned()
}
