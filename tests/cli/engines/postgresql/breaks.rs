//! Breaks in the WAL: places that no server can replay past, although no segment is missing.

use crate::engines::conformance::Subject;
use crate::support::cluster::Cluster;
use crate::support::replicas::{pair, warnings};

/// Loads rows while the server runs with `wal_level = minimal`, and then goes back to `replica`.
fn load_under_minimal(cluster: &Cluster, rows: u32) {
    // The server does not start at that level with a slot.
    cluster.site.ok("release shop");
    cluster.restart("wal_level = minimal\nmax_wal_senders = 0\nwal_keep_size = 100MB");
    cluster.sql("CREATE TABLE loaded (n int)");
    cluster.sql(&format!("INSERT INTO loaded SELECT generate_series(1, {rows})"));
    cluster.add("minimal");
    cluster.restart("wal_level = replica\nmax_wal_senders = 10");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_spell_of_minimal_wal_ends_the_chain_until_the_next_full() {
    // The minimal WAL lies within one segment in the first case, and spans several in the second.
    for rows in [1, 50_000] {
        let cluster = Cluster::new("");
        let site = &cluster.site;
        site.ok("backup shop");
        cluster.add("1");
        let before = cluster.now();
        cluster.add("2");
        load_under_minimal(&cluster, rows);
        cluster.add("3");
        assert!(site.exits(3, "plan shop")["cutoff"]["reason"].as_str().unwrap().contains("wal_level = minimal"));

        assert!(warnings(&site.ok("roll shop")).contains("wal_level = minimal"));
        assert_eq!(site.fails("backup shop --type incremental", "wal_level = minimal"), -611);
        assert_eq!(site.run("status").1["health"], "critical");
        site.fails("restore shop --into out", "wal_level = minimal");
        assert_eq!(cluster.restored(3, "--accept-data-loss"), "1 2");

        let full = site.ok("backup shop");
        cluster.add("4");
        site.ok("backup shop --type incremental");
        site.shell("rm -r state");
        site.ok("media scan");
        assert_eq!(cluster.restored(0, ""), "1 2 minimal 3 4");
        assert_eq!(cluster.restored(0, &format!("--to {before}")), "1");
        // The second full's base is lost, and its logs are still of no use to the first.
        site.catalog()
            .execute("UPDATE items SET damaged = 1 WHERE set_id = ? AND position = 0", [full["set"].as_i64()])
            .unwrap();
        assert_eq!(cluster.restored(3, "--accept-data-loss"), "1 2");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_break_that_the_first_release_collected_is_found_before_anything_is_changed() {
    let cluster = Cluster::new("");
    cluster.site.ok("backup shop");
    cluster.add("1");
    load_under_minimal(&cluster, 1);
    cluster.site.ok("roll shop");
    cluster.site.shell("sed -i 's/\"wal\"/\"none\"/' state/logs/shop/*.json");
    cluster.site.catalog().execute_batch("UPDATE generations SET detail = NULL; DELETE FROM breaks").unwrap();
    let error = &cluster.site.exits(1, "restore shop --into out")["error"];
    let target = error["hint"].as_str().unwrap().split_once("add ").unwrap().1;
    assert_eq!(cluster.restored(0, target), "1");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_server_that_was_put_back_and_has_overtaken_the_catalog_needs_a_full() {
    for keeps_slot in [true, false] {
        let mut cluster = Cluster::new("");
        cluster.site.ok("backup shop");
        cluster.stop("pg", "fast");
        cluster.site.shell("cp -a pg old");
        cluster.start("pg");
        let first_history = cluster.change();
        cluster.site.ok("backup shop --type incremental");
        cluster.stop("pg", "fast");
        cluster.site.shell("rm -r pg; mv old pg");
        if !keeps_slot {
            cluster.site.shell("rm -r pg/pg_replslot/*");
        }
        cluster.start("pg");
        cluster.change();
        // With the slot, the segment may well end at the same place. Without, only that place can tell.
        if !keeps_slot {
            cluster.change();
        }
        cluster.sql("SELECT pg_switch_wal()");
        cluster.sql("CHECKPOINT");
        let newest = cluster.change();

        cluster.site.fails("backup shop --type incremental", "put back from a copy");
        assert_eq!(cluster.restored(3, "--accept-data-loss"), first_history);
        cluster.site.ok("backup shop");
        assert_eq!(cluster.restored(0, ""), newest);
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_server_that_was_put_back_behind_the_last_roll_gets_advice_that_works() {
    let cluster = Cluster::new("");
    cluster.add("1");
    cluster.site.ok("backup shop");
    cluster.stop("pg", "fast");
    cluster.site.shell("cp -a pg old");
    cluster.start("pg");
    cluster.churn("pg");
    cluster.site.ok("roll shop");
    cluster.stop("pg", "fast");
    cluster.site.shell("rm -r pg; mv old pg");
    cluster.start("pg");
    let hint = cluster.site.exits(1, "roll shop")["error"]["hint"].to_string();
    assert!(hint.contains("standby.signal"), "{hint}");
    assert!(hint.contains("pg_ctl promote"), "{hint}");

    cluster.begin_timeline();
    cluster.add("2");
    cluster.site.ok("backup shop");
    assert_eq!(cluster.restored(0, ""), "1 2");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_timeline_that_a_server_began_after_it_was_put_back_is_not_joined_to_the_other_history() {
    // The server's own copy of the last segment shows that it was put back. Without that copy, the refused roll does.
    for keeps_its_wal in [true, false] {
        let cluster = Cluster::new("");
        let site = &cluster.site;
        cluster.sql("CREATE TABLE later (n int)");
        cluster.add("1");
        site.ok("backup shop");
        cluster.stop("pg", "fast");
        site.shell("cp -a pg old");
        cluster.start("pg");
        cluster.add("old");
        site.ok("roll shop");
        cluster.churn("pg");
        site.ok("roll shop");
        cluster.stop("pg", "fast");
        site.shell("rm -r pg; mv old pg");
        cluster.start("pg");
        cluster.add("new");
        if keeps_its_wal {
            cluster.sql("SELECT pg_switch_wal()");
        } else {
            site.fails("roll shop", "not where that timeline was last seen");
            cluster.sql("SELECT pg_drop_replication_slot('lastset_shop')");
        }
        cluster.begin_timeline();
        cluster.sql("INSERT INTO later VALUES (1)");
        cluster.sql("CHECKPOINT");
        let time = cluster.now();

        assert!(site.exits(3, "plan shop")["cutoff"]["reason"].to_string().contains("put back"));
        site.fails("backup shop --type incremental", "put back from a copy");
        site.ok("backup shop");
        site.fails(&format!("restore shop --into out --to {time}"), "put back from a copy");
        assert_eq!(cluster.restored(0, ""), "1 new");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_timeline_is_not_joined_to_another_that_had_its_parent_s_number() {
    let cluster = pair(&["pg", "b"], "data_dir = 'pg'");
    let site = &cluster.site;
    cluster.add("2");
    cluster.fail_over("pg", "b");
    cluster.add_to("b", "unseen");
    cluster.stop("b", "fast");
    site.ok("restore shop --overwrite --mount");
    cluster.add("restored");
    site.ok("roll shop");
    cluster.stop("pg", "fast");
    cluster.start("b");
    cluster.query("b", "SELECT pg_switch_wal()");
    cluster.stop("b", "fast");
    site.shell("touch b/standby.signal");
    cluster.tool("pg_ctl", "start -w -s -D b -l server.log");
    cluster.promote("b");
    cluster.add_to("b", "3");
    let time = chrono::Utc::now().to_rfc3339();

    site.ok("backup shop");
    site.fails(&format!("restore shop --into out --to {time}"), "nothing has been changed");
    assert_eq!(cluster.restored(0, ""), "1 2 unseen 3");
}
