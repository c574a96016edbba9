//! The SQLite engine against databases as applications keep them.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};

use rusqlite::Connection;
use rusqlite::functions::FunctionFlags;

use crate::support::site::{Site, edit, find, wait_until};

#[test]
fn a_restore_is_the_same_file_bit_for_bit_at_every_page_size() {
    let site = Site::new("", "");
    site.insert("priv", 1200, 4000);
    site.ok("backup mail");
    for size in [512, 65536, 4096] {
        site.sql("priv", &format!("DELETE FROM t WHERE id % 3 = {size} % 3; PRAGMA page_size = {size}; VACUUM"));
        site.step("backup mail --type incremental");
        site.restored(0, "");
        assert!(fs::read(site.path("out/priv.db")).unwrap() == fs::read(site.path("data/priv.db")).unwrap(), "{size}");
    }
}

#[test]
fn commits_in_the_wal_are_taken_and_the_database_is_not_touched() {
    let site = Site::new("", "");
    let application = site.open("priv");
    application
        .execute_batch("PRAGMA journal_mode = WAL; PRAGMA wal_autocheckpoint = 0; PRAGMA user_version = 7")
        .unwrap();
    let contents = site.write();
    application.execute_batch("BEGIN; DELETE FROM t").unwrap();
    // Another process reads the files, since closing a descriptor here would drop the application's locks.
    let checksums =
        || site.program("cksum").args(["data/priv.db", "data/priv.db-wal", "data/pub.db"]).output().unwrap().stdout;
    let before = checksums();
    site.ok("backup mail");
    assert_eq!(checksums(), before);
    assert_eq!(site.restored(0, ""), contents);
    let restored = Connection::open(site.path("out/priv.db")).unwrap();
    assert_eq!(restored.query_row("PRAGMA user_version", [], |row| row.get(0)), Ok(7));
}

/// Makes the writer's commit number `n`. After it the table holds exactly the rows from `n - 199` to `n`, and the
/// content of each row follows from its id.
fn commit(connection: &Connection, n: u32) {
    let insert = format!("INSERT INTO t VALUES ({n}, printf('%.*c', {n} * 37 % 9000, char(65 + {n} % 26)))");
    connection
        .execute_batch(&format!(
            "BEGIN IMMEDIATE; {insert}; DELETE FROM t WHERE id <= {n} - 200; PRAGMA user_version = {n}; COMMIT"
        ))
        .unwrap();
}

#[test]
fn backups_under_a_writer_restore_to_states_that_really_were() {
    for mode in ["WAL", "DELETE", "TRUNCATE", "PERSIST"] {
        let site = Site::new("", "");
        site.sql("priv", "DELETE FROM t");
        let writer = site.open("priv");
        writer.execute_batch(&format!("PRAGMA journal_mode = {mode}; PRAGMA wal_autocheckpoint = 50")).unwrap();
        let observer = site.open("priv");
        let version = |connection: &Connection| {
            connection.query_row("PRAGMA user_version", [], |row| row.get::<_, u32>(0)).unwrap()
        };
        let stop = AtomicBool::new(false);
        let outcomes = std::thread::scope(|scope| {
            let stop = &stop;
            scope.spawn(move || {
                for n in 1..2_000_000 {
                    if stop.load(Ordering::Relaxed) {
                        break;
                    }
                    commit(&writer, n);
                    std::thread::sleep(std::time::Duration::from_micros(300));
                }
            });
            let mut outcomes = Vec::new();
            for step in
                ["backup mail", "roll mail", "backup mail -t incremental", "backup mail -t differential", "backup mail"]
            {
                let start = version(&observer);
                wait_until(|| version(&observer) > start + 30);
                let before = version(&observer);
                let (code, report) = site.run(step);
                // The command must have captured one of the commits that were current while it ran.
                let window = before..=version(&observer);
                observer.execute_batch("VACUUM; PRAGMA wal_checkpoint(TRUNCATE)").unwrap();
                outcomes.push((code, report, window));
            }
            stop.store(true, Ordering::Relaxed);
            outcomes
        });
        for (generation, (code, report, window)) in (1..).zip(outcomes) {
            assert_eq!(code, 0, "{report}");
            let restored = site.restored(0, &format!("--to gen:{generation}"));
            let n = version(&Connection::open(site.path("out/priv.db")).unwrap());
            assert!(window.contains(&n), "{mode}: {n} is outside {window:?}");
            let model = Site::new("", "");
            let connection = model.open("priv");
            connection.execute_batch("DELETE FROM t").unwrap();
            for id in n.saturating_sub(199).max(1)..=n {
                commit(&connection, id);
            }
            assert_eq!(restored["priv.db"], model.contents("data")["priv.db"], "{mode} at {n}");
        }
    }
}

#[test]
fn corruption_is_error_1018_and_closes_and_truncates_nothing() {
    let site = Site::new("", "");
    site.step("backup mail");
    let sound = site.step("roll mail");
    edit(&site.path("data/priv.db"), |bytes| bytes[3 * 4096..4 * 4096].fill(0xEE));
    for command in ["backup mail", "backup mail --type incremental", "roll mail", "inspect data/priv.db"] {
        assert_eq!(site.fails(command, "priv.db is corrupt"), -1018);
    }
    assert!(site.text("roll mail").contains("page 4"));
    assert_eq!(site.files("state/logs/mail").len(), 1);
    assert_eq!(site.files("media").len(), 1);
    assert_eq!(site.ok("sets")[1]["state"], "failed");
    site.ok("restore mail --overwrite");
    assert_eq!(site.contents("data"), sound);
}

#[test]
fn an_emptied_cut_or_overwritten_database_is_an_error() {
    let site = Site::new("", "");
    site.ok("backup mail");
    let sound = fs::read(site.path("data/pub.db")).unwrap();
    for (bytes, words) in
        [(&[][..], "is empty"), (&sound[..8192], "corrupt"), (&[b'x'; 4096][..], "no valid SQLite header")]
    {
        fs::write(site.path("data/pub.db"), bytes).unwrap();
        site.fails("backup mail", words);
    }
    assert_eq!(site.ok("plan mail")["reaches"]["generation"], 1);
}

#[test]
fn an_application_s_own_collations_functions_and_modules_are_no_obstacle() {
    let site = Site::new("", "");
    let application = site.open("priv");
    application.create_collation("backwards", |a: &str, b: &str| b.cmp(a)).unwrap();
    let flags = FunctionFlags::SQLITE_DETERMINISTIC | FunctionFlags::SQLITE_INNOCUOUS;
    application.create_scalar_function("twice", 1, flags, |context| Ok(context.get::<i64>(0)? * 2)).unwrap();
    let schema = "CREATE TABLE w (k TEXT PRIMARY KEY COLLATE backwards, n CHECK (twice(n) > 0), d AS (twice(n)) NOT NULL) WITHOUT ROWID;
                  CREATE INDEX by_twice ON w (twice(n));
                  INSERT INTO w (k, n) VALUES ('a', 1), ('b', 2), ('c', 3);
                  CREATE VIRTUAL TABLE words USING fts5 (body);
                  INSERT INTO words VALUES ('some text');
                  PRAGMA writable_schema = ON;
                  UPDATE sqlite_schema SET sql = replace(sql, '(body)', '(body, tokenize = own)') WHERE name = 'words'";
    application.execute_batch(schema).unwrap();
    drop(application);
    site.ok("backup mail");
    site.ok("restore mail --into out");
    assert!(fs::read(site.path("out/priv.db")).unwrap() == fs::read(site.path("data/priv.db")).unwrap());

    edit(&site.path("data/priv.db"), |bytes| bytes[3 * 4096..4 * 4096].fill(0xEE));
    assert_eq!(site.fails("roll mail", "corrupt"), -1018);
}

#[test]
fn zero_deleted_pages_keeps_free_pages_off_the_media() {
    for zeroes_pages in [false, true] {
        let site = Site::new(&format!("zero_deleted_pages = {zeroes_pages}"), "compression = \"none\"");
        // The pages are small, so that the freelist needs several trunk pages.
        site.sql("priv", "PRAGMA page_size = 512; VACUUM; PRAGMA journal_mode = WAL");
        let add_and_drop = |word: &str| {
            let rows = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 400)";
            site.sql(
                "priv",
                &format!("CREATE TABLE s AS {rows} SELECT replace(hex(zeroblob(150)), '00', '{word}') FROM n"),
            );
            site.sql("priv", "DROP TABLE s");
        };
        for (set, (word, kind)) in (1..).zip([("SECRET", "full"), ("HIDDEN", "incremental")]) {
            add_and_drop(word);
            site.ok(&format!("backup mail --type {kind}"));
            let medium = fs::read(site.medium(set)).unwrap();
            assert_eq!(find(&medium, word.repeat(3).as_bytes()).is_none(), zeroes_pages);
            assert_eq!(site.restored(0, ""), site.contents("data"));
        }
        assert_eq!(site.ok("restore mail --overwrite")["restored"][0]["displaced"]["differs"], false);
    }
}

#[test]
fn a_writer_that_never_lets_go_gets_a_clear_error() {
    let site = Site::new("busy_timeout = \"0s\"", "");
    let writer = site.open("pub");
    writer.execute_batch("BEGIN EXCLUSIVE").unwrap();
    site.fails("backup mail", "pub.db has been locked by a writer");
    drop(writer);
    site.ok("backup mail");
}

#[test]
fn inspect_shows_databases_logs_and_gaps() {
    let site = Site::new("", "");
    for _ in 0..3 {
        site.step("roll mail");
    }
    let database = site.ok("inspect data/priv.db");
    assert_eq!(database["state"], "clean");
    assert_eq!(database["page_size"], 4096);
    assert_eq!(database["pages"]["seen"], fs::metadata(site.path("data/priv.db")).unwrap().len() / 4096);
    assert_eq!(site.ok("inspect state/logs/mail")["chains"][0]["generations"][0]["last"], 3);
    edit(&site.log(2), |bytes| bytes[30] ^= 1);
    assert_eq!(site.fails("inspect state/logs/mail/0000000002.log", "do not match its digest"), -1018);
    fs::remove_file(site.log(2)).unwrap();
    assert_eq!(site.fails("inspect state/logs/mail", "generation 2"), -611);
}
