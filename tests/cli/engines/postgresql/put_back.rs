//! A server that is put back from a copy together with its state folder, and so writes its WAL segments a second time.

use crate::commands::verify_heal_copy::SECOND_POOL;
use crate::engines::conformance::Subject;
use crate::support::cluster::Cluster;
use crate::support::site::edit;

/// Pool `disk` gets a full, and pool `usb` the backups of these types. Then the machine goes back to just after that
/// full, with `usb` away.
fn put_back_after(types: &[&str]) -> Cluster {
    put_back_after_start(types, |cluster| cluster.start("pg"))
}

/// Does the same as [`put_back_after`], but calls `start` to start the server for the backups to `usb`.
fn put_back_after_start(types: &[&str], start: impl Fn(&Cluster)) -> Cluster {
    let mut cluster = Cluster::new("");
    edit(&cluster.site.path("lastset.toml"), |bytes| bytes.extend(SECOND_POOL.bytes()));
    cluster.site.ok("init");
    cluster.site.ok("backup shop --pool disk");
    cluster.stop("pg", "fast");
    cluster.site.shell("mkdir old; cp -a pg state old");
    start(&cluster);
    for kind in types {
        cluster.change();
        cluster.site.ok(&format!("backup shop --pool usb --type {kind}"));
    }
    cluster.stop("pg", "fast");
    cluster.site.shell("mv usb away; rm -r pg state; mv old/pg old/state .");
    cluster.start("pg");
    cluster
}

fn is_in_doubt(cluster: &Cluster) -> bool {
    cluster.site.ok("status")["problems"].to_string().contains("given out twice")
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_clash_is_noticed_on_a_timeline_that_a_set_has_left() {
    let mut cluster = put_back_after(&["incremental"]);
    cluster.change();
    cluster.site.ok("roll shop");
    cluster.begin_timeline();
    let newest = cluster.change();
    cluster.site.ok("backup shop --pool disk --type incremental");
    cluster.site.shell("mv away usb");

    // The last two cases are machines with no state folder, which scan the pools in either order.
    for (script, first_pool) in [("", "usb"), ("rm -r state", "usb"), ("rm -r state", "disk")] {
        eprintln!("`{script}` {first_pool}");
        let site = &cluster.site;
        site.shell(script);
        site.run(&format!("media scan --pool {first_pool}"));
        site.run("media scan");
        assert!(is_in_doubt(&cluster));
        site.fails("media erase shop-0001-full --yes", "given out twice");
        assert_eq!(Subject::restored(&cluster, false, ""), newest);
    }
    let newest = cluster.change();
    cluster.site.ok("backup shop --pool disk");
    assert!(!is_in_doubt(&cluster));
    assert_eq!(Subject::restored(&cluster, false, ""), newest);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_server_that_is_behind_the_catalog_gets_no_full_until_it_has_a_timeline_of_its_own() {
    for lost_media in ["", "rm usb/*incremental*"] {
        let mut types = vec!["incremental"; 6];
        types.push("full");
        let mut cluster = put_back_after(&types);
        let before = cluster.change();
        cluster.site.ok("backup shop --pool disk --type incremental");
        cluster.site.shell("mv away usb");
        cluster.site.shell(lost_media);
        cluster.site.run("media scan");
        cluster.site.fails("backup shop --pool disk", "timeline of its own");
        assert!(is_in_doubt(&cluster));
        cluster.site.fails("restore shop --into out", "is in doubt");
        assert_eq!(Subject::restored(&cluster, false, "--to set:2"), before);

        cluster.begin_timeline();
        let newest = cluster.change();
        let full = cluster.site.ok("backup shop --pool disk");
        assert!(!is_in_doubt(&cluster));
        assert_eq!(Subject::restored(&cluster, false, ""), newest);
        // The first full rolls forward through the server's own segments, and none of the other history.
        cluster.site.run("heal --pool usb");
        let without = format!("--without {}", full["media"][0].as_str().unwrap());
        assert_eq!(Subject::restored(&cluster, false, &without), newest);
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_server_that_has_overtaken_the_other_history_is_not_restored_through_that_one() {
    let mut cluster = put_back_after(&["incremental"; 2]);
    cluster.site.shell("mv away usb");
    cluster.site.ok("media scan");
    for _ in 0..3 {
        cluster.change();
        cluster.sql("SELECT pg_switch_wal()");
    }
    cluster.site.fails("backup shop --pool disk --type incremental", "given out twice");
    let newest = cluster.change();
    cluster.site.ok("backup shop --pool disk --type copy");
    cluster.site.ok("backup shop --pool disk --type incremental");
    assert_eq!(Subject::restored(&cluster, false, "--without shop-0004-copy"), newest);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn segments_of_the_other_history_are_not_planned_after_the_servers_own() {
    let mut cluster = put_back_after(&["incremental"; 3]);
    cluster.change();
    cluster.site.ok("backup shop --pool disk --type incremental");
    cluster.site.shell("mv away usb");
    let last = cluster.site.exits(3, "media scan")["added"][2].clone();
    let plan = cluster.site.exits(3, &format!("plan shop --to set:{last}"));
    assert!(plan["warnings"].to_string().contains("empty folder"), "{plan:#}");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_timeline_that_each_history_has_begun_elsewhere_is_not_taken_for_one() {
    let start_and_promote = |cluster: &Cluster| {
        cluster.start("pg");
        cluster.begin_timeline();
    };
    let mut cluster = put_back_after_start(&["incremental"], start_and_promote);
    cluster.site.shell("mv away usb");
    cluster.site.ok("media scan");
    for _ in 0..3 {
        cluster.change();
        cluster.sql("SELECT pg_switch_wal()");
    }
    cluster.begin_timeline();
    cluster.site.fails("backup shop --pool disk", "timeline of its own");
    assert!(is_in_doubt(&cluster));
    cluster.begin_timeline();
    let newest = cluster.change();
    cluster.site.ok("backup shop --pool disk");
    assert!(!is_in_doubt(&cluster));
    assert_eq!(Subject::restored(&cluster, false, ""), newest);
}
