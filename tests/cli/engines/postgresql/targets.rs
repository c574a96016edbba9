//! Restore points and transactions as targets.

use crate::support::cluster::Cluster;
use crate::support::replicas::{pair, warnings};
use crate::support::site::Site;

#[test]
#[ignore = "needs PostgreSQL"]
fn a_restore_point_is_found_on_media_and_in_the_open_segment() {
    let cluster = Cluster::new("");
    let create_restore_point = |name: &str| cluster.sql(&format!("SELECT pg_create_restore_point('{name}')"));
    cluster.site.ok("backup shop");
    for (value, name) in [("1", "Before the Upgrade"), ("2", "twice"), ("3", "twice")] {
        cluster.add(value);
        create_restore_point(name);
    }
    cluster.add("4");
    cluster.site.ok("backup shop");
    cluster.site.shell("rm -r state");
    cluster.site.ok("media scan");
    create_restore_point("open");
    cluster.add("5");

    assert_eq!(cluster.restored(0, "--to name:Before~the~Upgrade"), "1");
    assert!(cluster.site.text("plan shop --to name:Before~the~Upgrade").contains("--to 'name:Before the Upgrade'"));
    assert_eq!(cluster.restored(0, "--to name:open"), "1 2 3 4");
    assert_eq!(cluster.restored(0, "--to name:twice"), "1 2 3");
    let warned = warnings(&cluster.site.ok("plan shop --to name:twice"));
    let (_, earlier_point) = warned.split_once("is at ").unwrap();
    assert_eq!(cluster.restored(0, &format!("--to {earlier_point}")), "1 2");
    cluster.site.fails("plan shop --to name:before~the~upgrade", "not known to have a restore point");
    cluster.site.exits(2, &format!("plan shop --to name:{}", "x".repeat(64)));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_restore_ends_with_a_transaction_however_that_has_ended() {
    let cluster = Cluster::new("");
    cluster.restart("max_prepared_transactions = 2");
    cluster.sql("CREATE TABLE doomed AS SELECT 1");
    cluster.site.ok("backup shop");
    // This returns the transaction's id.
    let transaction = |sql: &str| cluster.sql(&format!("BEGIN; SELECT pg_current_xact_id(); {sql}")).concat();
    let mut slow_session = cluster.connect("pg");
    slow_session.batch_execute("BEGIN; INSERT INTO t (v) VALUES ('slow')").unwrap();
    let slow: String = slow_session.query_one("SELECT pg_current_xact_id()::text", &[]).unwrap().get(0);
    let plain = transaction("INSERT INTO t (v) VALUES ('plain'); COMMIT");
    let aborted = transaction("INSERT INTO t (v) VALUES ('aborted'); ROLLBACK");
    // Its commit record has every list that can come before the transaction's number.
    let prepared =
        transaction("SAVEPOINT s; INSERT INTO t (v) VALUES ('prepared'); DROP TABLE doomed; PREPARE TRANSACTION 'p'");
    cluster.site.ok("backup shop");
    cluster.sql("COMMIT PREPARED 'p'");
    slow_session.batch_execute("COMMIT").unwrap();
    cluster.add("last");
    cluster.site.ok("backup shop");
    for (xid, values) in
        [(plain, "plain"), (aborted, "plain"), (prepared, "plain prepared"), (slow, "slow plain prepared")]
    {
        assert_eq!(cluster.restored(0, &format!("--to xid:{xid}")), values, "{xid}");
    }
    cluster.site.fails("plan shop --to xid:999999", "the end of transaction 999999");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_transaction_is_not_taken_for_one_of_its_number_before_a_wraparound() {
    let cluster = Cluster::new("");
    let site = &cluster.site;
    let first_point = site.ok("backup shop")["generations"]["last"].as_u64().unwrap();
    let add_row_and_back_up = || {
        cluster.add("old");
        site.ok("backup shop")["generations"]["first"].as_u64().unwrap()
    };
    let older_generation = add_row_and_back_up();
    let newer_generation = add_row_and_back_up();
    let xid: u32 = cluster.sql("INSERT INTO t (v) VALUES ('wanted') RETURNING xmin").concat().parse().unwrap();
    cluster.add("later");
    site.ok("backup shop --type incremental");
    // A real wraparound takes too long, so the catalog is made to say that a generation holds this transaction.
    let record_transaction = |generation: u64, xid: u32| {
        let sql = "UPDATE generations SET detail = json_set(detail, '$.wal.transactions', json_array(json_object('first', ?1, 'last', ?1))) WHERE number = ?2";
        assert!(generation > first_point);
        assert_eq!(site.catalog().execute(sql, (xid, generation)).unwrap(), 1);
    };
    let first_set = || site.ok(&format!("plan shop --to xid:{xid}"))["steps"][0]["set"].clone();
    record_transaction(older_generation, xid);
    assert_eq!(first_set(), 1);
    record_transaction(newer_generation, xid + (1 << 31));
    assert_eq!(first_set(), 3);
    assert_eq!(cluster.restored(0, &format!("--to xid:{}", u64::from(xid) + (1 << 32))), "old old wanted");
}

#[test]
fn other_engines_have_no_such_targets() {
    let site = Site::new("", "");
    site.step("backup mail");
    for target in ["name:x", "xid:7"] {
        let report = site.exits(2, &format!("plan mail --to {target}"));
        assert!(report["error"]["message"].to_string().contains("for PostgreSQL"));
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn commits_and_numbers_that_a_failover_has_abandoned_are_pointed_out() {
    let cluster = pair(&["pg", "b"], "");
    let commit = |folder: &str, value: &str| {
        cluster.query(folder, &format!("INSERT INTO t (v) VALUES ('{value}') RETURNING xmin")).concat()
    };
    let xid = cluster.fail_over_after("pg", "b", || {
        let xid = commit("pg", "unsent");
        cluster.site.ok("roll shop");
        xid
    });
    assert_eq!(commit("b", "other"), xid);
    assert!(warnings(&cluster.site.ok("roll shop")).contains("restore a copy with --timeline 1"));
    assert!(warnings(&cluster.site.ok(&format!("plan shop --to xid:{xid}"))).contains("add --timeline 1"));
    assert_eq!(cluster.restored(0, &format!("--to xid:{xid}")), "1 other");
    assert_eq!(cluster.restored(0, &format!("--to xid:{xid} --timeline 1")), "1 unsent");
}
