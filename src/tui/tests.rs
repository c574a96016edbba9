//! Tests of states that a real terminal cannot be caught in reliably. `tests/cli/terminal.rs` tests the screens.

use std::time::Duration;

use ratatui::backend::TestBackend;
use ratatui::crossterm::event::KeyCode;

use super::activity::Activity;
use super::dialog::Dialog;
use super::worker::{Ask, News};
use crate::model::Answer;

fn running(news: impl IntoIterator<Item = News>) -> Dialog {
    let mut activity = Activity::default();
    for news in news {
        activity.take(news);
    }
    Dialog::Activity(activity)
}

fn picture(dialog: &mut Dialog, height: u16) -> TestBackend {
    let mut terminal = ratatui::Terminal::new(TestBackend::new(60, height)).unwrap();
    terminal.draw(|frame| dialog.draw(frame, frame.area())).unwrap();
    terminal.backend().clone()
}

#[test]
fn progress_has_a_bar_a_rate_and_the_time_left() {
    let news =
        [News::Task("Reading set 3".into(), Some(400 << 20)), News::Progress(100 << 20, Duration::from_secs(10))];
    let shown = picture(&mut running(news), 5).to_string();
    assert!(shown.contains(&("█".repeat(14) + &"░".repeat(42))), "{shown}");
    assert!(["100 MiB of 400 MiB", "30 s left", "MiB/s"].iter().all(|words| shown.contains(words)), "{shown}");
}

#[test]
fn a_request_for_a_cartridge_is_shown_as_text_and_answered_once() {
    for (key, answer) in [(KeyCode::Enter, Answer::Loaded), (KeyCode::Char('g'), Answer::Gone)] {
        let mut dialog = running([News::Request(Some("Load A1\x1B[2J".into()))]);
        let mut asks = Vec::new();
        let shown = picture(&mut dialog, 3).to_string();
        assert!(shown.contains("A cartridge is needed") && shown.contains("Load A1") && !shown.contains('\x1B'));
        assert!(dialog.key(key, &mut asks).and_then(|dialog| dialog.key(key, &mut asks)).unwrap().is_busy());
        assert_eq!(asks, [Ask::Answer(answer)]);
    }
}
