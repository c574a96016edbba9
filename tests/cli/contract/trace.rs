//! Tests of `-v` and `LASTSET_LOG`: what the trace shows, and what it must never show.

use std::fs;
use std::process::Command;

use crate::pools::encryption::encrypt;
use crate::support::cluster::Cluster;
use crate::support::s3_server::Server;
use crate::support::site::{Site, edit, parse};
use crate::support::tree::Home;

/// Runs a command that has to succeed with one JSON value on stdout, and returns its stderr.
#[track_caller]
fn trace_of(command: &mut Command) -> String {
    let output = command.arg("--json").output().unwrap();
    assert_eq!(parse(&output).0, 0, "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

#[track_caller]
fn assert_shows(trace: &str, texts: &[&str]) {
    for text in texts {
        assert!(trace.contains(text), "`{text}` is not in:\n{trace}");
    }
}

#[test]
fn the_trace_shows_locks_media_and_times_only_when_it_is_asked_for() {
    let site = Site::new("", "");
    assert_eq!(trace_of(&mut site.command("backup mail")), "");
    let trace = trace_of(&mut site.command("backup mail -v"));
    assert_shows(&trace, &["lastset::lock", "mail-0002-full.bkf", "priv.db", "time.busy="]);
    assert!(!trace.contains("TRACE"), "{trace}");

    let narrowed = trace_of(site.command("backup mail").env("LASTSET_LOG", "lock=debug"));
    assert!(narrowed.contains("lastset::lock") && !narrowed.contains("lastset::media"), "{narrowed}");
}

#[test]
fn a_mistake_in_the_variable_is_named_and_stops_no_backup() {
    let site = Site::new("", "");
    for (value, finding) in [("loud", "`loud` is not a level"), ("medai=trace", "there is no part `medai`")] {
        assert_shows(&trace_of(site.command("backup mail").env("LASTSET_LOG", value)), &[finding]);
    }
    assert_eq!(site.files("media").len(), 2);
}

#[test]
fn a_step_that_never_ends_is_in_the_trace() {
    let site = Site::new("", "[jobs.nightly]\nsource = 'mail'\ntype = 'full'\nbefore = 'kill -9 $PPID'");
    let output = site.command("run nightly -v").output().unwrap();
    assert_eq!(output.status.code(), None);
    assert_shows(&String::from_utf8(output.stderr).unwrap(), &["the `before` hook"]);
}

#[test]
fn a_key_that_is_given_in_place_of_its_file_is_not_repeated() {
    let site = Site::new("", "");
    let text = site.text("sets --identity AGE-SECRET-KEY-1MISTAKE");
    assert!(text.contains("where the name of its file belongs") && !text.contains("MISTAKE"), "{text}");
}

#[test]
fn a_job_is_traced_without_its_hooks_or_the_key() {
    let site = Site::new("", "");
    encrypt(&site, "[jobs.nightly]\nsource = 'mail'\ntype = 'full'\nbefore = 'true open-sesame'");
    let mut trace = trace_of(&mut site.command("run nightly -vv"));
    assert_shows(&trace, &["before", "mail-0001-full.bkf"]);
    trace += &trace_of(&mut site.command("restore mail --into out --identity key -vv"));
    // The key itself stands where the name of its file belongs.
    site.edit_config("[sources.mail]", "identity = 'AGE-SECRET-KEY-1MISTAKE'\n[sources.mail]");
    trace += &trace_of(&mut site.command("sets -vv"));
    assert!(!trace.contains("open-sesame") && !trace.contains("AGE-SECRET-KEY"), "{trace}");
}

#[test]
fn a_name_in_the_trace_cannot_steer_the_terminal() {
    let home = Home::new("", "");
    home.put("file", "text");
    home.backup("full");
    let trace = trace_of(home.site.command("restore home -vv --into").arg("red\x1b[31m"));
    assert!(trace.contains("[31m") && !trace.contains('\x1b'), "{trace}");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn queries_to_postgresql_are_traced_without_the_password_or_any_row() {
    let cluster = Cluster::new("");
    let site = &cluster.site;
    cluster.add("a private row");
    cluster.sql("ALTER ROLE postgres PASSWORD 'open-sesame'");
    fs::write(site.path("pg/pg_hba.conf"), "local all all scram-sha-256\n").unwrap();
    cluster.sql("SELECT pg_reload_conf()");
    site.edit_config("data_dir = \"pg\"", "");
    let trace = trace_of(site.command("backup shop -vv").env("PGPASSWORD", "open-sesame"));
    assert_shows(&trace, &["pg_backup_start", "pg_read_binary_file"]);
    assert!(!trace.contains("open-sesame") && !trace.contains("a private row"), "{trace}");
}

#[test]
#[ignore = "needs moto"]
fn requests_to_a_bucket_are_traced_without_the_credentials() {
    let server = Server::start();
    let site = Site::new("", "");
    let pool = format!("[pools.cloud]\nkind = 's3'\nbucket = 'vault'\nendpoint = '{}'\n", server.endpoint);
    edit(&site.path("lastset.toml"), |bytes| bytes.extend(pool.bytes()));
    let mut backup = site.command("backup mail --pool cloud -vv");
    let trace = trace_of(backup.env("AWS_SECRET_ACCESS_KEY", "open-sesame").env("AWS_SESSION_TOKEN", "open-sesame"));
    assert_shows(&trace, &["lastset::media::pool::s3", "mail-0001-full"]);
    assert!(!trace.contains("open-sesame") && !trace.contains("Signature="), "{trace}");
}
