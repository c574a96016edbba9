//! The text of a restore's report.

use crate::cli::plan::{self, MediaUse};
use crate::engine::files::Installed;
use crate::engine::{ExpectedRecovery, RecoveryEnd, Replay, StartedServer};
use crate::model::words;
use crate::ops::restore::{Displaced, Mode, RestoreReport, Restored};
use crate::text::{Span, Text, Tone};

pub fn describe(report: &RestoreReport, mode: Mode) -> Text {
    let plan = &report.plan;
    let source = &report.plan.source;
    let target = plan::target_name(plan.to);
    let is_refused = report.refusal.is_some() && report.restored.is_empty();
    let (verdict, detail) = match mode {
        _ if is_refused => (Tone::Bad.on("NOT RESTORED"), format!("{source} cannot be brought to {target}")),
        Mode::Set { set, last: false } => {
            (Tone::Good.on("STAGED"), format!("set {set} of {source}; recovery waits for the last backup set"))
        }
        _ if report.data_loss => {
            (Tone::Warning.on("RESTORED WITH DATA LOSS"), format!("{source} stops short of {target}"))
        }
        _ if report.replay.as_ref().is_some_and(|replay| replay.owed) => {
            (Tone::Warning.on("REPLAY OWED"), format!("{source} is laid out for {target}"))
        }
        _ if report.is_in_part() => (Tone::Warning.on("RESTORED IN PART"), format!("{source} to {target}")),
        _ => (Tone::Good.on("RESTORED"), format!("{source} to {target}")),
    };
    let media_use = match mode {
        _ if is_refused => MediaUse::Refused,
        Mode::Set { last: false, .. } => MediaUse::Staged,
        _ => MediaUse::Read,
    };
    let mut text = Text::default();
    text.spans([verdict, format!("  {detail}").into()]);
    if !report.kept_flags.is_empty() {
        text.line(Tone::Faint.on(format!("Still in force from earlier: {}", report.kept_flags.join(" "))));
    }
    plan::describe(&mut text, plan, media_use);
    if !report.incidents.is_empty() {
        text.blank();
        text.line(Tone::Strong.on("Met on the way"));
        for incident in &report.incidents {
            text.line(format!("  - {incident}"));
        }
    }
    if !report.restored.is_empty() {
        text.blank();
        text.line(Tone::Strong.on("Restored and verified"));
        match &report.files {
            Some(files) => describe_tree(&mut text, &report.restored, files),
            None => text.table(2, &[], report.restored.iter().flat_map(restored_rows)),
        }
    }
    if let Some(replay) = &report.replay {
        describe_replay(&mut text, replay);
    }
    if let Some(folder) = &report.staging {
        text.blank();
        let folders: Vec<&String> = std::iter::once(folder).chain(&report.incoming).collect();
        text.line(format!("What has been read so far is kept in {}", words::list(&folders)));
    }
    text.advice(&plan.advice);
    text
}

fn describe_tree(text: &mut Text, roots: &[Restored], files: &Installed) {
    for Restored { path, displaced, .. } in roots {
        text.line(format!("  {path}"));
        if let Some(aside) = displaced {
            text.line(format!("    what differed there, or was not in the backup, is now in {}", aside.path));
        }
    }
    for folder in &files.displaced_elsewhere {
        text.line(format!("    what differed on another file system is now in {folder}"));
    }
    let count = words::count(files.restored as usize, "file or folder", "files and folders");
    text.line(match files.unchanged {
        0 => format!("  {count} in all"),
        unchanged => format!("  {count} in all; {unchanged} had the right content already"),
    });
    text.findings(Tone::Warning, "Left alone", &files.left_alone);
    text.findings(Tone::Bad, "Not as they were", &files.skipped);
    text.findings(Tone::Warning, "Restored without all metadata, which may take root", &files.lost_metadata);
}

fn describe_replay(text: &mut Text, replay: &Replay) {
    text.blank();
    text.line(Tone::Strong.on(match &replay.command {
        Some(_) if replay.owed => "Replay is owed",
        Some(_) => "recover_command has replayed the logs",
        None => "There is nothing to replay",
    }));
    let logs = match &replay.logs[..] {
        [first, .., last] => Some(format!("{first} to {last}")),
        logs => logs.first().cloned(),
    };
    let mut facts = Vec::new();
    if let Some(logs) = logs {
        facts.push(("Logs", format!("{logs} in {}", replay.log_dir).into()));
    }
    facts.extend(replay.original_paths.iter().map(|path| ("They expect", path.as_str().into())));
    if replay.owed
        && let Some(command) = &replay.command
    {
        facts.push(("Run", Tone::Strong.on(command)));
    }
    text.facts(facts);
    for note in &replay.notes {
        text.line(format!("  - {note}"));
    }
}

/// A row for the database, and below it a row for each thing to know about it.
fn restored_rows(restored: &Restored) -> Vec<Vec<Span>> {
    let mut details: Vec<Span> = Vec::new();
    if let Some(recovery) = &restored.recovery {
        details.push(recovery_state(recovery, restored.mounted.as_ref()).into());
        details.extend(recovery.connect.iter().map(|how| format!("connect with {how}").into()));
        details.extend(recovery.notes.iter().map(|note| note.as_str().into()));
    }
    if let Some(Displaced { path, differs }) = &restored.displaced {
        details.push(format!("what was there is now {path}").into());
        details.push(match differs {
            Some(false) => "it is the same as the last generation, so it holds nothing newer".into(),
            Some(true) => {
                Tone::Warning.on("it differs from the last generation: it may hold commits that are in no log")
            }
            None => Tone::Warning
                .on("it could not be compared with the last generation: it may hold commits that are in no log"),
        });
    }
    let mut rows = vec![vec![restored.database.as_str().into(), restored.path.as_str().into()]];
    rows.extend(details.into_iter().map(|detail| vec!["".into(), detail]));
    rows
}

/// What the restored server is doing, or will do when it starts.
fn recovery_state(recovery: &ExpectedRecovery, server: Option<&StartedServer>) -> String {
    let commit = match recovery.last_commit {
        Some(time) => format!("; its last commit is of {}", words::time_with_zone(time)),
        None => String::new(),
    };
    let position = recovery.position.unwrap_or_default();
    match (server, recovery.ending) {
        (Some(StartedServer { timeline, replayed_to, .. }), RecoveryEnd::Promote) => {
            format!("is running on timeline {timeline}, having replayed to {replayed_to}{commit}")
        }
        (Some(_), RecoveryEnd::Pause) => format!("is paused, read-only, after the record at {position}{commit}"),
        (Some(_), RecoveryEnd::Standby) => "is running as a standby, and streams from the source".to_owned(),
        (None, RecoveryEnd::Promote) => format!("will replay through the record at {position} when it starts{commit}"),
        (None, RecoveryEnd::Pause) => {
            format!("will replay through the record at {position} when it starts, and pause{commit}")
        }
        (None, RecoveryEnd::Standby) => "will stream from the source as a standby when it starts".to_owned(),
    }
}
