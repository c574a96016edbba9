//! Tests of `drill`, of how `status` reports its results, and of restoring one table beside production.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;

use serde_json::json;

use super::verify_heal_copy::SECOND_POOL;
use crate::engines::conformance::{Subject, ruin, storage_group};
use crate::pools::encryption::encrypt;
use crate::support::cluster::Cluster;
use crate::support::site::{Site, edit, find};
use crate::support::tree::Home;

/// Drills a sound backup, whose report must name `engine_check`, and then a ruined one.
fn drill_passes_then_fails(mut subject: impl Subject, engine_check: &str) {
    let name = subject.source();
    for kind in ["full", "incremental"] {
        subject.change();
        subject.site().ok(&format!("backup {name} --type {kind}"));
    }
    subject.change();
    let site = subject.site();
    site.run(&format!("roll {name}"));
    site.exits(2, &format!("drill {name} --scratch scratch"));
    fs::create_dir(site.path("scratch")).unwrap();
    let measured_on = || site.ok(&format!("plan {name}"))["estimate"]["measured_on"].clone();
    assert_eq!(measured_on(), "backups");
    let drill = format!("drill {name} --scratch scratch --no-live-logs");
    let report = site.ok(&drill);
    assert!(report["checks"].to_string().contains(engine_check), "{report:#}");
    assert!(report["seconds"].as_f64().unwrap() > 0.0, "{report:#}");
    assert_eq!(measured_on(), "restores");
    assert_eq!(site.ok("status")["sources"][0]["last_drill"]["passed"], true);
    ruin(&site.medium(1));
    assert_eq!(site.exits(1, &drill)["passed"], false);
    site.exits(2, "status --check");
    assert_eq!(site.files("scratch"), [""; 0]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn each_engine_judges_its_copy_and_nothing_is_left() {
    drill_passes_then_fails(Site::new("", ""), "integrity_check");
    drill_passes_then_fails(Home::new("", ""), "digest");
    drill_passes_then_fails(storage_group(), "checksum");
    drill_passes_then_fails(Cluster::new(""), "amcheck");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_connection_that_is_lost_during_amcheck_is_not_called_corruption() {
    let cluster = Cluster::new("");
    // The function ends its own connection once the setting is there, and amcheck calls it for each row.
    cluster.sql(
        "CREATE FUNCTION hang_up(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
             IF current_setting('hang.up', true) = 'yes' THEN PERFORM pg_terminate_backend(pg_backend_pid()); END IF;
             RETURN n;
         END $$",
    );
    cluster.sql("CREATE TABLE numbers AS SELECT 1 AS n; CREATE INDEX ON numbers (hang_up(n))");
    cluster.sql("ALTER DATABASE postgres SET hang.up = 'yes'");
    cluster.site.ok("backup shop");
    let report = cluster.site.exits(1, "drill shop").to_string();
    assert!(report.contains("amcheck did not finish") && !report.contains("corrupt"), "{report}");
}

#[test]
fn the_operator_s_check_sees_the_copy_and_has_the_last_word() {
    let site =
        Site::new("drill_dir = '.'\ncheck_command = 'cp -r \"$LASTSET_DIR\" seen && test $LASTSET_GENERATION = 1'", "");
    let contents = site.step("backup mail");
    site.ok("drill mail");
    assert_eq!(site.contents("seen"), contents);
    site.step("backup mail");
    assert!(site.exits(1, "drill mail")["error"]["message"].as_str().unwrap().contains("check_command"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn an_index_that_disagrees_with_its_table_passes_a_backup_and_fails_a_drill() {
    let site = Site::new("drill_dir = '.'", "");
    site.sql("pub", "CREATE TABLE u (name); CREATE INDEX i ON u (name); INSERT INTO u VALUES ('needle')");
    edit(&site.path("data/pub.db"), |bytes| {
        let at = find(bytes, b"needle").unwrap();
        bytes[at] = b'N';
    });
    site.ok("backup mail");
    assert_eq!(site.exits(1, "drill mail")["error"]["code"], -1018);

    let cluster = Cluster::new("drill_dir = '.'");
    cluster.sql("CREATE TABLE u AS SELECT n FROM generate_series(1, 99) n; CREATE INDEX i ON u (n)");
    cluster.sql("UPDATE pg_index SET indisready = false WHERE indexrelid = 'i'::regclass");
    cluster.sql("INSERT INTO u VALUES (100)");
    cluster.sql("UPDATE pg_index SET indisready = true WHERE indexrelid = 'i'::regclass");
    cluster.site.ok("backup shop");
    assert!(cluster.site.exits(1, "drill shop")["error"]["message"].as_str().unwrap().contains("index"));
}

#[test]
fn one_table_comes_out_of_any_point_with_its_indexes() {
    let site = Site::new("", "");
    site.sql("priv", "CREATE TABLE other (x); CREATE INDEX by_v ON t (v)");
    site.step("backup mail");
    let contents = site.step("roll mail");
    site.sql("priv", "DROP TABLE t");
    site.ok("backup mail");
    assert_eq!(site.restored(0, "--to gen:2 --database priv --table t")["priv.db"], contents["priv.db"]);
    let query = "SELECT group_concat(name) FROM sqlite_schema";
    let restored = rusqlite::Connection::open(site.path("out/priv.db")).unwrap();
    let names: String = restored.query_row(query, [], |row| row.get(0)).unwrap();
    drop(restored);
    assert_eq!(names, "t,by_v");
    site.fails("restore mail --database priv --table t --into none", "there is no table `t`");
    assert!(!site.path("none/priv.db").exists());
    assert_eq!(site.exits(2, "restore mail --table t --overwrite")["error"]["code"], json!(null));
}

#[test]
fn a_table_is_restored_through_a_staging_folder_whose_name_is_not_utf8() {
    let site = Site::new("", "");
    let contents = site.step("backup mail");
    let folder = site.path("").join(OsStr::from_bytes(b"caf\xe9"));
    fs::create_dir(&folder).unwrap();
    std::os::unix::fs::symlink(folder, site.path("link")).unwrap();
    assert_eq!(site.restored(0, "--table t --staging link/staging"), contents);
}

#[test]
fn a_collation_of_the_application_hides_no_broken_index_and_is_owned_up_to() {
    let site = Site::new("", "");
    let application = site.open("priv");
    application.create_collation("backwards", |a, b| b.cmp(a)).unwrap();
    let schema = "CREATE TABLE names (n); CREATE INDEX by_name ON names (n COLLATE backwards);
                  INSERT INTO names SELECT hex(v) FROM t; CREATE TABLE pairs (a, b); CREATE INDEX by_a ON pairs (a);
                  INSERT INTO pairs VALUES (1, 2), (3, 4)";
    application.execute_batch(schema).unwrap();
    site.ok("backup mail");
    let report = site.ok("drill mail");
    assert!(report["not_checked"][0].as_str().unwrap().contains("by_name"), "{report:#}");
    assert!(!report["checks"][0].as_str().unwrap().contains("integrity_check"), "{report:#}");

    let break_index = "PRAGMA writable_schema = ON; UPDATE sqlite_schema SET sql = 'CREATE INDEX by_a ON pairs (b)' WHERE name = 'by_a'";
    application.execute_batch(break_index).unwrap();
    site.ok("backup mail");
    site.fails("drill mail", "by_a");
}

#[test]
#[ignore = "needs root"]
fn files_that_are_in_no_backup_fail_the_drill_and_show_in_status() {
    let home = Home::new("", "");
    for file in ["a", "b", "c", "ann/thesis"] {
        home.put(file, file);
    }
    home.shell("chmod 700 home/ann");
    let exit_code = |arguments: &str| home.as_nobody(arguments).0;
    assert_eq!(exit_code("backup home"), 3);
    assert_eq!(exit_code("heal"), 0);
    let (code, report) = home.as_nobody("drill home --scratch .");
    assert_eq!(code, 3);
    assert_eq!(report["passed"], false);
    assert_eq!(report["left_out"]["count"], 1);
    assert_eq!(exit_code("status --check"), 1);

    // A drill of another part of the tree says nothing about the file that was left out.
    assert_eq!(exit_code(&format!("drill home --scratch . --path {}", home.at("a").display())), 0);
    let (_, status) = home.as_nobody("status");
    assert_eq!(status["sources"][0]["last_drill"]["passed"], false);

    home.shell("chmod 600 home/a home/b home/c home/keep");
    assert_eq!(exit_code("backup home"), 3);
    // The media record that files were left out, so a rebuilt catalog knows it too.
    home.as_nobody("media scan --rebuild");
    assert_eq!(exit_code("status --check"), 2);
    assert_eq!(exit_code("risk"), 3);
    assert_eq!(exit_code("drill home --scratch ."), 1);
}

#[test]
fn a_drill_fails_if_the_config_s_own_key_opens_nothing() {
    let site = Site::new("", "");
    encrypt(&site, "");
    site.ok("backup mail");
    site.ok("heal");
    site.edit_config("[sources", "identity = 'configured'\n[sources");
    // A key that is not there just now says nothing about the backups.
    site.exits(1, "drill mail");
    site.ok("status --check");
    site.ok("key new configured");
    assert_eq!(site.exits(1, "drill mail")["passed"], false);
    site.exits(2, "status --check");
    site.ok("drill mail --identity key");
    let status = site.exits(2, "status --check");
    let warning = status["problems"].as_array().unwrap().iter().find(|problem| problem["level"] == "warning").unwrap();
    assert!(warning["message"].as_str().unwrap().contains("identity"), "{status:#}");
    site.shell("cp key configured");
    site.ok("drill mail");
    site.ok("status --check");
}

#[test]
fn the_failed_drill_of_a_pool_stands_until_that_pool_passes_or_is_gone() {
    let site = Site::new("", SECOND_POOL);
    site.ok("backup mail --pool disk");
    let has_passed = || site.ok("status")["sources"][0]["last_drill"]["passed"] == true;
    site.exits(1, "drill mail --pool usb");
    site.ok("drill mail");
    assert!(!has_passed());
    site.edit_config("pools.usb", "pools.other");
    assert!(!site.ok("status")["problems"].to_string().contains("drill"));
    assert!(has_passed());
    site.ok("drill mail");
    assert!(has_passed());
}

#[test]
fn one_failed_drill_hides_no_other() {
    let site = Site::new("check_command = 'test ! -e broken'", SECOND_POOL);
    site.ok("backup mail --pool disk");
    let failures = || site.ok("status")["problems"].to_string().matches("lastset drill mail").count();
    site.shell("touch broken");
    for drill in ["drill mail", "drill mail --pool disk", "drill mail --database priv"] {
        site.exits(1, drill);
    }
    assert_eq!(failures(), 3);
    site.shell("rm broken");
    site.ok("drill mail --pool disk");
    assert_eq!(failures(), 2);
    assert_eq!(site.ok("status")["sources"][0]["last_drill"]["passed"], false);
    site.ok("drill mail");
    assert_eq!(failures(), 0);
    assert_eq!(site.ok("status")["sources"][0]["last_drill"]["flags"], "");
}

#[test]
fn a_drill_that_stops_short_of_the_live_logs_clears_no_failure_of_theirs() {
    let site = Site::new("", "");
    encrypt(&site, "");
    site.edit_config("[sources", "identity = 'key'\n[sources");
    site.step("backup mail");
    site.ok("heal");
    site.step("roll mail");
    edit(&site.log(2), |bytes| {
        let middle = bytes.len() / 2;
        bytes[middle] ^= 1;
    });
    site.exits(1, "drill mail");
    for flag in ["--no-live-logs", "--identity key"] {
        site.ok(&format!("drill mail {flag}"));
        site.exits(2, "status --check");
    }
}

#[test]
fn a_drill_with_the_live_logs_clears_no_failure_of_the_media_alone() {
    let site = Site::new("check_command = 'test ! -e broken'", "");
    site.step("backup mail");
    site.ok("heal");
    site.shell("touch broken");
    site.exits(1, "drill mail --no-live-logs");
    site.exits(1, "drill mail --no-live-logs --database pub");
    site.shell("rm broken");
    site.ok("drill mail");
    site.exits(2, "status --check");
    site.ok("drill mail --no-live-logs");
    site.ok("status --check");
}

#[test]
fn a_drill_of_the_plain_copies_clears_no_failure_of_the_encrypted_ones() {
    let site = Site::new("", "");
    site.step("backup mail");
    encrypt(&site, "");
    site.ok("heal");
    site.rename("media/mail-0002-full.bkf", "away");
    site.exits(1, "drill mail --identity key");
    site.ok("drill mail");
    site.rename("away", "media/mail-0002-full.bkf");
    assert_eq!(site.exits(2, "status --check")["problems"][0]["hint"], "lastset drill mail --identity FILE");
    site.ok("drill mail --identity key");
    site.ok("status --check");
}
