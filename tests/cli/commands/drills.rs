//! `drill`, and getting tables back beside production.

use std::fs;

use serde_json::json;

use crate::engines::conformance::{Subject, ruin, storage_group};
use crate::support::cluster::Cluster;
use crate::support::site::{Site, edit};
use crate::support::tree::Home;

fn drills(mut subject: impl Subject, check: &str) {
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
    assert!(report["checks"].to_string().contains(check) && report["seconds"].as_f64() > Some(0.0), "{report:#}");
    assert_eq!(measured_on(), "restores");
    assert_eq!(site.ok("status")["sources"][0]["last_drill"]["passed"], true);
    ruin(&site.medium(1));
    assert_eq!(site.exits(1, &drill)["passed"], false);
    assert_eq!((site.run("status --check").0, site.files("scratch")), (2, vec![]));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn each_engine_judges_its_copy_and_nothing_is_left() {
    drills(Site::new("", ""), "integrity_check");
    drills(Home::new("", ""), "digest");
    drills(storage_group(), "checksum");
    drills(Cluster::new(""), "amcheck");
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
        let at = crate::support::site::find(bytes, b"needle").unwrap();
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
    let names = "SELECT group_concat(name) FROM sqlite_schema";
    assert_eq!(
        rusqlite::Connection::open(site.path("out/priv.db")).unwrap().query_row(names, [], |row| row.get(0)),
        Ok("t,by_v".to_owned())
    );
    assert!(
        site.run("restore mail --database priv --table t --into none").0 != 0 && !site.path("none/priv.db").exists()
    );
    assert_eq!(site.exits(2, "restore mail --table t --overwrite")["error"]["code"], json!(null));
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

    let spoil = "PRAGMA writable_schema = ON; UPDATE sqlite_schema SET sql = 'CREATE INDEX by_a ON pairs (b)' WHERE name = 'by_a'";
    application.execute_batch(spoil).unwrap();
    site.ok("backup mail");
    site.fails("drill mail", "by_a");
}

#[test]
#[ignore = "needs root"]
fn files_that_are_in_no_backup_fail_the_drill_and_show_in_status() {
    let home = crate::support::tree::Home::new("", "");
    ["a", "b", "c", "ann/thesis"].iter().for_each(|file| home.put(file, file));
    home.shell("chmod 700 home/ann");
    let run = |arguments: &str| home.as_nobody(arguments);
    assert_eq!((run("backup home").0, run("heal").0), (3, 0));
    let (code, report) = run("drill home --scratch .");
    assert_eq!((code, &report["passed"], &report["left_out"]["count"]), (3, &false.into(), &1.into()));
    assert_eq!(run("status --check").0, 1);

    // A drill of some other part says nothing about it.
    assert_eq!(run(&format!("drill home --scratch . --path {}", home.at("a").display())).0, 0);
    assert_eq!(run("status").1["sources"][0]["last_drill"]["passed"], false);

    home.shell("chmod 600 home/a home/b home/c home/keep");
    assert_eq!(run("backup home").0, 3);
    // It is known from the media alone, too.
    run("media scan --rebuild");
    assert_eq!((run("status --check").0, run("risk").0), (2, 3));
    assert_eq!(run("drill home --scratch .").0, 1);
}

#[test]
fn a_drill_fails_if_the_config_s_own_key_opens_nothing() {
    let site = Site::new("", "");
    crate::pools::encryption::encrypt(&site, "");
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
    let site = Site::new("", super::verify_heal_copy::SECOND_POOL);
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
    let site = Site::new("check_command = 'test ! -e broken'", super::verify_heal_copy::SECOND_POOL);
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
    crate::pools::encryption::encrypt(&site, "");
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
    crate::pools::encryption::encrypt(&site, "");
    site.ok("heal");
    site.rename("media/mail-0002-full.bkf", "away");
    site.exits(1, "drill mail --identity key");
    site.ok("drill mail");
    site.rename("away", "media/mail-0002-full.bkf");
    assert_eq!(site.exits(2, "status --check")["problems"][0]["hint"], "lastset drill mail --identity FILE");
    site.ok("drill mail --identity key");
    site.ok("status --check");
}
