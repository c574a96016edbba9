//! ESE's files under the labels that eseutil gives them.

use crate::engine::ese::checkpoint::Checkpoint;
use crate::engine::ese::database::Mark;
use crate::engine::ese::log::Log;
use crate::engine::ese::{database, folder};
use crate::model::Range;
use crate::text::{Span, Text, Tone, or_dash};

/// Log names are in hexadecimal, so numbers are shown both ways.
fn both(range: Range) -> String {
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
    let (header, pages) = (&report.header, &report.pages);
    let mut facts = vec![
        ("File Type", if header.is_streaming_file { "Streaming File" } else { "Database" }.to_owned()),
        ("Format ulVersion", format!("{:#X},{}", header.version, header.revision)),
        ("DB Signature", header.signature.to_string()),
        ("cbDbPage", header.page_size.to_string()),
        ("dbtime", header.dbtime.to_string()),
        ("State", header.state_name.to_owned()),
        ("Log Required", both(header.log_required.unwrap_or(Range::single(0)))),
        ("Log Committed", both(Range::new(0, header.log_committed.into()))),
        ("Streaming File", header.streaming_signature.map_or("No".to_owned(), |signature| format!("Yes, {signature}"))),
        ("Repair Count", header.repair_count.to_string()),
        ("Last Consistent", mark(header.last_consistent)),
        ("Last Attach", mark(header.last_attach)),
        ("Last Detach", mark(header.last_detach)),
        ("Dbid", header.dbid.to_string()),
        ("Log Signature", header.log_signature.to_string()),
        ("OS Version", header.os_version.clone()),
    ];
    facts.extend(
        header
            .backups
            .iter()
            .map(|backup| (backup.kind, format!("Log Gen {}, Mark {}", both(backup.generations), mark(backup.mark)))),
    );
    show(text, facts);
    text.blank();
    let counts = [
        (pages.seen, "pages seen"),
        (pages.bad, "bad checksums"),
        (pages.uninitialized, "uninitialized pages"),
        (pages.wrong_number, "wrong page numbers"),
    ];
    counts.into_iter().for_each(|(count, what)| text.line(format!("  {count} {what}")));
    report.problems.iter().for_each(|problem| text.line(Tone::Bad.on(format!("  {problem}"))));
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

pub fn checkpoint(text: &mut Text, found: &Checkpoint) {
    let facts = vec![
        ("LastFullBackupCheckpoint", found.last_full_backup_checkpoint.to_string()),
        ("Checkpoint", found.checkpoint.to_string()),
        ("Signature", found.signature.to_string()),
        ("Env SystemPath", found.parameters.system_path.clone()),
        ("Env LogFilePath", found.parameters.log_path.clone()),
        ("Circular Logging", on_or_off(found.parameters.circular_logging)),
    ];
    show(text, facts);
}

pub fn folder(text: &mut Text, report: &folder::Report) {
    let ranges = |ranges: &[Range]| ranges.iter().copied().map(both).collect::<Vec<_>>().join(", ");
    for chain in &report.chains {
        let mut facts = vec![
            ("Base name", chain.prefix.clone()),
            ("Signature", chain.signature.to_string()),
            ("Generations", ranges(&chain.generations)),
            ("Current log", or_dash(chain.current.map(generation))),
            ("Checkpoint", or_dash(chain.checkpoint)),
        ];
        facts.extend(
            chain
                .databases
                .iter()
                .map(|name| ("Database", name.clone()))
                .chain(chain.earlier_copies.iter().map(|copy| ("Copy", copy.clone()))),
        );
        text.blank();
        show(text, facts);
    }
    let gaps = report
        .chains
        .iter()
        .filter(|chain| !chain.gaps.is_empty())
        .map(|chain| ("Gap", format!("{} lacks {}", chain.prefix, ranges(&chain.gaps))));
    let forks = report.chains.iter().flat_map(|chain| &chain.forks).map(|fork| ("Fork", fork.clone()));
    let foreign = report
        .foreign
        .iter()
        .map(|found| ("Foreign", format!("{} has the log signature {}", found.file, found.signature)));
    let others = report
        .missing_logs
        .iter()
        .map(|line| ("Log Required", line.clone()))
        .chain(report.damaged.iter().map(|line| ("Damaged", line.clone())));
    text.blank();
    text.table(
        2,
        &[],
        gaps.chain(forks).chain(foreign).chain(others).map(|(kind, line)| vec![Tone::Bad.on(kind), line.into()]),
    );
}
