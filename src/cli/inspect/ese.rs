//! ESE's files under the labels that eseutil gives them.

use crate::engine::ese::checkpoint::Checkpoint;
use crate::engine::ese::database::Mark;
use crate::engine::ese::log::Log;
use crate::engine::ese::{database, folder};
use crate::model::Range;
use crate::text::{Span, Text, Tone, or_dash};

/// Log names are in hexadecimal, so numbers are shown both ways.
fn decimal_and_hex(range: Range) -> String {
    format!("{}-{} ({:#X}-{:#X})", range.first, range.last, range.first, range.last)
}

fn generation(number: u32) -> String {
    format!("{number} ({number:#X})")
}

fn mark(mark: Mark) -> String {
    format!("{}  {}", mark.position, mark.time)
}

fn show(text: &mut Text, facts: Vec<(&str, String)>) {
    text.facts(facts.into_iter().map(|(name, value)| (name, Span::from(value))));
}

fn on_or_off(is_on: bool) -> String {
    if is_on { "on" } else { "off" }.to_owned()
}

pub fn database(text: &mut Text, report: &database::Report) {
    let header = &report.header;
    let pages = &report.pages;
    let mut facts = vec![
        ("File Type", if header.is_streaming_file { "Streaming File" } else { "Database" }.to_owned()),
        ("Format ulVersion", format!("{:#X},{}", header.version, header.revision)),
        ("DB Signature", header.signature.to_string()),
        ("cbDbPage", header.page_size.to_string()),
        ("dbtime", header.dbtime.to_string()),
        ("State", header.state_name.to_owned()),
        ("Log Required", decimal_and_hex(header.log_required.unwrap_or(Range::single(0)))),
        ("Log Committed", decimal_and_hex(Range::new(0, header.log_committed.into()))),
        ("Streaming File", header.streaming_signature.map_or("No".to_owned(), |signature| format!("Yes, {signature}"))),
        ("Repair Count", header.repair_count.to_string()),
        ("Last Consistent", mark(header.last_consistent)),
        ("Last Attach", mark(header.last_attach)),
        ("Last Detach", mark(header.last_detach)),
        ("Dbid", header.dbid.to_string()),
        ("Log Signature", header.log_signature.to_string()),
        ("OS Version", header.os_version.clone()),
    ];
    facts.extend(header.backups.iter().map(|backup| {
        (backup.kind, format!("Log Gen {}, Mark {}", decimal_and_hex(backup.generations), mark(backup.mark)))
    }));
    show(text, facts);
    text.blank();
    let counts = [
        (pages.seen, "pages seen"),
        (pages.bad, "bad checksums"),
        (pages.uninitialized, "uninitialized pages"),
        (pages.wrong_number, "wrong page numbers"),
    ];
    for (count, what) in counts {
        text.line(format!("  {count} {what}"));
    }
    for problem in &report.problems {
        text.line(Tone::Bad.on(format!("  {problem}")));
    }
}

pub fn log(text: &mut Text, log: &Log) {
    let body = match &log.accumulated {
        Some(sum) => format!("{} data segments, accumulated checksum {sum}", log.used),
        None => format!("{} checksum records{}", log.used, if log.has_open_end { ", open end" } else { "" }),
    };
    let mut facts = vec![
        ("lGeneration", generation(log.generation) + if log.is_current { ", the current log" } else { "" }),
        ("Checkpoint", log.checkpoint.to_string()),
        ("creation time", log.created.to_string()),
        ("prev gen time", log.previous_created.to_string()),
        ("Format LGVersion", log.version.clone()),
        ("Signature", log.signature.to_string()),
        ("Env SystemPath", log.parameters.system_path.clone()),
        ("Env LogFilePath", log.parameters.log_path.clone()),
        ("Env Log Sec size", format!("{}, {} sectors", log.sector_size, log.sectors)),
        ("Circular Logging", on_or_off(log.parameters.circular_logging)),
    ];
    facts.extend(
        log.attached
            .iter()
            .map(|database| ("Attached", format!("{} {} ({})", database.dbid, database.path, database.signature))),
    );
    facts.extend([("Body", body), ("Integrity check", log.problem.clone().unwrap_or_else(|| "passed".to_owned()))]);
    show(text, facts);
}

pub fn checkpoint(text: &mut Text, checkpoint: &Checkpoint) {
    let facts = vec![
        ("LastFullBackupCheckpoint", checkpoint.last_full_backup_checkpoint.to_string()),
        ("Checkpoint", checkpoint.checkpoint.to_string()),
        ("Signature", checkpoint.signature.to_string()),
        ("Env SystemPath", checkpoint.parameters.system_path.clone()),
        ("Env LogFilePath", checkpoint.parameters.log_path.clone()),
        ("Circular Logging", on_or_off(checkpoint.parameters.circular_logging)),
    ];
    show(text, facts);
}

pub fn folder(text: &mut Text, report: &folder::Report) {
    let ranges = |ranges: &[Range]| ranges.iter().copied().map(decimal_and_hex).collect::<Vec<_>>().join(", ");
    for chain in &report.chains {
        let mut facts = vec![
            ("Base name", chain.prefix.clone()),
            ("Signature", chain.signature.to_string()),
            ("Generations", ranges(&chain.generations)),
            ("Current log", or_dash(chain.current.map(generation))),
            ("Checkpoint", or_dash(chain.checkpoint)),
        ];
        facts.extend(chain.databases.iter().map(|name| ("Database", name.clone())));
        facts.extend(chain.earlier_copies.iter().map(|copy| ("Copy", copy.clone())));
        text.blank();
        show(text, facts);
    }
    let mut rows = Vec::new();
    let mut add_problem = |kind: &str, line: &str| rows.push(vec![Tone::Bad.on(kind), line.into()]);
    for chain in report.chains.iter().filter(|chain| !chain.gaps.is_empty()) {
        add_problem("Gap", &format!("{} lacks {}", chain.prefix, ranges(&chain.gaps)));
    }
    for fork in report.chains.iter().flat_map(|chain| &chain.forks) {
        add_problem("Fork", fork);
    }
    for foreign in &report.foreign {
        add_problem("Foreign", &format!("{} has the log signature {}", foreign.file, foreign.signature));
    }
    for line in &report.missing_logs {
        add_problem("Log Required", line);
    }
    for line in &report.damaged {
        add_problem("Damaged", line);
    }
    text.blank();
    text.table(2, &[], rows);
}
