//! The replication slot, when something else drops it or wants it too.

use std::fs;

use crate::support::cluster::Cluster;
use crate::support::replicas::warnings;
use crate::support::site::Site;

#[test]
#[ignore = "needs PostgreSQL"]
fn a_slot_that_vanishes_is_reported_unless_that_was_to_be_expected() {
    let cluster = Cluster::new("");
    let roll = || warnings(&cluster.site.ok("roll shop"));
    assert_eq!(warnings(&cluster.site.ok("backup shop")), "");
    // The second time, the state is as version 0.1.0 left it.
    for script in ["", "rm state/postgres/shop/slot.json"] {
        cluster.site.shell(script);
        assert_eq!(roll(), "");
        cluster.site.shell(script);
        cluster.sql("SELECT pg_drop_replication_slot('lastset_shop')");
        assert!(roll().contains("the slot lastset_shop was gone"));
        assert!(cluster.site.text("status").contains("was gone"));
    }
    assert_eq!(roll(), "");
    assert!(!cluster.site.text("status").contains("was gone"));
    assert!(cluster.site.text("events --problems").contains("was gone"));

    cluster.site.ok("release shop");
    assert_eq!(roll(), "");
    cluster.stop("pg", "fast");
    assert_eq!(warnings(&cluster.site.ok("restore shop --overwrite --mount")), "");
    assert_eq!(cluster.site.text("events --problems").matches("was gone").count(), 2);

    cluster.site.edit_config("data_dir", "slot = 'other'\ndata_dir");
    assert!(roll().contains("former slot lastset_shop still keeps WAL"));
}

fn second_installation(cluster: &Cluster) -> Site {
    let second = Site::empty();
    second.ok(&format!("init --name shop --postgres {}", cluster.url("postgres").replace(' ', "~")));
    second
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_second_installation_does_not_take_the_first_one_s_slot() {
    let cluster = Cluster::new("");
    cluster.site.ok("backup shop");
    let second = second_installation(&cluster);
    for command in ["backup shop", "roll shop"] {
        second.fails(command, "belongs to another installation");
    }
    second.edit_config("data_dir", "slot = 'lastset_shop_2'\ndata_dir");
    assert_eq!(warnings(&second.ok("backup shop")), "");
    cluster.add("1");
    second.ok("roll shop");
    cluster.churn("pg");
    cluster.site.ok("backup shop --type incremental");
    assert_eq!(cluster.restored(0, "--no-live-logs"), "1");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn installations_that_already_share_a_slot_are_both_told() {
    let cluster = Cluster::new("");
    cluster.site.ok("backup shop");
    let clone = Site::empty();
    clone.shell(&format!("cd {}; cp -a lastset.toml state media $OLDPWD", cluster.host("pg")));
    clone.edit_config("data_dir = \"pg\"", "");
    cluster.add("1");
    assert_eq!(warnings(&clone.ok("roll shop")), "");
    for site in [&cluster.site, &clone] {
        cluster.add("more");
        assert!(warnings(&site.ok("roll shop")).contains("another installation of lastset has advanced"));
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_slot_that_was_made_beforehand_is_taken_over() {
    let cluster = Cluster::new("");
    cluster.sql("SELECT pg_create_physical_replication_slot('lastset_shop', true)");
    assert!(warnings(&cluster.site.ok("backup shop")).contains("was there already"));
    assert_eq!(warnings(&cluster.site.ok("roll shop")), "");

    // The slot that lastset has been using is taken over too, once the state folder is lost.
    fs::remove_dir_all(cluster.site.path("state")).unwrap();
    cluster.site.ok("roll shop");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_restore_that_has_replaced_nothing_is_no_excuse_for_a_vanished_slot() {
    let cluster = Cluster::new("");
    cluster.site.ok("backup shop");
    cluster.stop("pg", "fast");
    let placement = "state/staging/shop/staged-bases/set-1-item-0/lastset_wal/placement.json";
    let (code, report) = cluster.interrupted("restore shop --overwrite", placement, || cluster.start("pg"));
    assert_eq!(code, 1, "{report:#}");
    cluster.site.ok("restore shop --abandon");
    cluster.sql("SELECT pg_drop_replication_slot('lastset_shop')");
    assert!(warnings(&cluster.site.ok("roll shop")).contains("the slot lastset_shop was gone"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_release_ends_the_concerns_about_the_slot() {
    let cluster = Cluster::new("");
    cluster.site.ok("backup shop");
    cluster.sql("SELECT pg_drop_replication_slot('lastset_shop')");
    cluster.site.ok("roll shop");
    assert!(cluster.site.text("status").contains("was gone"));
    cluster.site.ok("release shop");
    assert!(!cluster.site.text("status").contains("was gone"));
}
