//! The backup of a tree leaves out nothing silently, and says when it takes what it should not.

use std::fs;

use serde_json::json;

use crate::support::site::{PROGRAM, parse};
use crate::support::tree::{Home, names};

fn open_database(home: &Home, name: &str, mode: &str) -> rusqlite::Connection {
    let database = rusqlite::Connection::open(home.at(name)).unwrap();
    database
        .execute_batch(&format!("PRAGMA journal_mode = {mode}; CREATE TABLE t (v); INSERT INTO t VALUES (1)"))
        .unwrap();
    database
}

#[test]
fn the_database_of_another_source_is_left_out_and_never_replaced() {
    let home = Home::new("", "");
    let database = open_database(&home, "app.db", "WAL");
    let rollback = open_database(&home, "other.db", "DELETE");
    home.put("cluster/PG_VERSION", "15");
    home.put("cluster/postmaster.pid", "1");
    let warnings = home.site.ok("backup home")["warnings"].to_string();
    for name in ["app.db", "other.db", "cluster"] {
        assert!(warnings.contains(name), "{warnings}");
    }

    drop(rollback);
    home.shell("rm -r home/cluster");
    home.configure("paths = ['home']\n[sources.app]\nengine = 'sqlite'\ndatabases = ['home/app.db']", "");
    let report = home.site.ok("backup home");
    assert_eq!(names(&report["files"]["left_out"]), ["app.db", "app.db-shm", "app.db-wal"]);
    assert_eq!(report["warnings"], json!([]));
    assert!(home.restored(0, "").keys().eq(["", "/keep", "/other.db"]));

    database.execute("INSERT INTO t VALUES (2)", []).unwrap();
    home.site.ok("restore home --overwrite");
    // The first set has a raw copy of it.
    assert_eq!(home.site.ok("restore home --overwrite --to gen:1")["files"]["left_alone"]["count"], 3);
    drop(database);
    let database = rusqlite::Connection::open(home.at("app.db")).unwrap();
    assert_eq!(database.query_row("SELECT count(*) FROM t", [], |row| row.get(0)), Ok(2));
}

#[test]
fn the_files_of_the_user_in_the_folder_of_a_pool_are_taken() {
    let home = Home::new("", "");
    home.configure("paths = ['home', 'media']", "");
    fs::write(home.site.path("media/deed.pdf"), "deed").unwrap();
    home.backup("full");
    home.backup("full");
    home.restore(0, "");
    assert_eq!(fs::read_dir(home.out("../media")).unwrap().count(), 1);
    home.site.ok("restore home --overwrite");
    assert_eq!(home.site.files("media").len(), 3);
}

#[test]
fn patterns_that_do_not_mean_what_they_seem_to_are_warned_of() {
    let home = Home::new("", "");
    let whole = home.at("dev").display().to_string();
    home.put("dev/null", "meant");
    let twin = home.site.path(&format!("other{whole}"));
    fs::create_dir_all(&twin).unwrap();
    let patterns = format!("'{whole}', '~/.cache', './build', '/usr', '~$*', '/top'");
    home.configure(&format!("paths = ['home', 'other']\nexclude = [{patterns}]"), "");
    let warnings = home.site.ok("backup home")["warnings"].clone();
    assert_eq!(warnings.as_array().unwrap().len(), 4, "{warnings:#}");
    let remedy = format!("!{}", twin.display());
    assert!(warnings[3].as_str().unwrap().contains(&remedy), "{warnings:#}");

    home.configure(&format!("paths = ['home', 'other']\nexclude = ['{whole}', '{remedy}']"), "");
    assert_eq!(home.site.ok("backup home")["warnings"], json!([]));
    home.restore(0, "");
    assert!(home.out(&format!("../other{whole}")).exists() && !home.out("dev").exists());
}

#[test]
#[ignore = "needs strace"]
fn attributes_that_cannot_be_read_cost_nothing_else() {
    let home = Home::new("", "");
    home.put("folder/file", "content");
    let mut strace = home.site.program("strace");
    strace.args([
        "-f",
        "-o",
        "trace",
        "-e",
        "inject=flistxattr,llistxattr:error=EACCES",
        PROGRAM,
        "backup",
        "home",
        "--json",
    ]);
    let (code, report) = parse(&strace.output().unwrap());
    assert_eq!(code, 0, "{report:#}");
    assert!(report["warnings"][0].as_str().unwrap().contains("attributes of 4 files"), "{report:#}");
    assert_eq!(home.restore(0, "")["files"]["lost_metadata"]["count"], 4);
    assert_eq!(home.restored(0, ""), home.picture());
}

#[test]
fn a_dry_run_says_what_would_be_taken_and_left_out_and_writes_nothing() {
    let home = Home::new("exclude = ['*.tmp']", "");
    for name in ["edited", "gone", "a.tmp"] {
        home.put(name, "old");
    }
    home.site.fails("backup home --type incremental --dry-run", "no base");
    assert_eq!(home.site.ok("backup home --type incremental --or-full --dry-run")["taken"]["count"], 3);
    assert_eq!(home.site.ok("sets"), json!([]));
    home.backup("full");
    home.shell("cd home; echo new >edited; echo new >added; rm gone");
    let report = home.site.ok("backup home --type incremental --dry-run");
    assert_eq!(names(&report["taken"]), ["added", "edited"]);
    assert_eq!(names(&report["deleted"]), ["gone"]);
    assert_eq!(report["left_out"]["files"][0]["reason"], "`exclude` has `*.tmp`");
    assert_eq!(home.site.files("media").len(), 1);
    assert_eq!(home.site.ok("backup home --type incremental")["generations"]["first"], 2);
}
