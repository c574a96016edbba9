//! Backups of a cluster whose primary changes.

use std::fs;

use crate::support::cluster::{BALANCED, Cluster};
use crate::support::replicas::{pair, warnings};
use crate::support::site::{Site, edit, program};

#[test]
#[ignore = "needs PostgreSQL"]
fn the_directory_of_a_demoted_primary_is_not_taken_for_the_new_one_s() {
    let cluster = pair(&["vip"], "data_dir = 'pg'");
    cluster.switch_over("pg", "b");
    cluster.move_address("b");
    cluster.add_to("b", "2");
    cluster.catch_up("pg", "b");
    for command in ["backup shop", "roll shop"] {
        assert!(warnings(&cluster.site.ok(command)).contains("but a standby's"), "{command}");
    }
    assert_eq!(cluster.restored(0, "--no-live-logs --to set:2 --without shop-0001-full"), "1 2");

    cluster.query("b", "CREATE ROLE backup LOGIN REPLICATION IN ROLE pg_read_all_settings");
    cluster.query("b", "GRANT EXECUTE ON FUNCTION pg_backup_start, pg_backup_stop, pg_switch_wal TO backup");
    cluster.site.edit_config("user=postgres", "user=backup");
    cluster.site.fails("roll shop", "but a standby's: PostgreSQL cannot be backed up: the role backup lacks 3");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_snapshot_of_the_running_primary_is_not_taken_for_its_directory() {
    let cluster = Cluster::new("");
    cluster.sql("CHECKPOINT");
    cluster.site.shell("cp -a pg snapshot.d");
    cluster.site.edit_config("data_dir = \"pg\"", "data_dir = 'snapshot.d'");
    cluster.add("1");
    let report = cluster.site.ok("backup shop");
    fs::remove_file(cluster.site.path("snapshot.d/postmaster.pid")).unwrap();
    assert!(warnings(&report).contains("or a copy"), "{report:#}");
    assert_eq!(cluster.restored(0, "--no-live-logs"), "1");
}

#[test]
#[ignore = "needs PostgreSQL and root"]
fn init_does_not_take_a_standby_s_directory_for_having_the_primary_s_path() {
    let cluster = Cluster::new("");
    cluster.add_standby("b", "pg");
    // In lastset's view the standby's directory is where the primary has its own, as on the standby's machine.
    let fresh = Site::empty();
    let script = "mount --bind \"$1/b\" \"$1/pg\" && \"$0\" init --postgres \"$2\"";
    let mut command = fresh.program("unshare");
    command.args(["--mount", "sh", "-c", script, &program(), &cluster.host("pg"), &cluster.url("postgres")]);
    assert!(command.output().unwrap().status.success());
    assert!(!fs::read_to_string(fresh.path("lastset.toml")).unwrap().contains("data_dir"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn an_old_primary_that_comes_back_is_not_followed() {
    let cluster = pair(&["pg", "b"], "");
    cluster.fail_over("pg", "b");
    cluster.add_to("b", "2");
    cluster.site.ok("roll shop");
    cluster.start("pg");
    cluster.add("astray");
    assert!(warnings(&cluster.site.ok("roll shop")).contains("both take writes"));
    assert!(cluster.site.text("status").contains("both take writes"));
    cluster.stop("b", "fast");
    cluster.site.fails("roll shop", "last seen on timeline 2");
    assert_eq!(cluster.restored(0, ""), "1 2");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_url_needs_one_primary_of_one_cluster() {
    let cluster = pair(&["pg"], "");
    let other = Cluster::new("");
    cluster.set_source(&format!("url = \"{}\"", cluster.url_of(&["b"])));
    cluster.site.fails("roll shop", "is a standby");
    std::os::unix::fs::symlink(other.host("pg"), cluster.host("other")).unwrap();
    cluster.set_source(&format!("url = \"{}\"", cluster.url_of(&["other", "pg"])));
    cluster.site.fails("roll shop", "different clusters");
    cluster.set_source(&format!("url = \"{}\"", cluster.url_of(&["b", "vip", "pg"])));
    assert_eq!(warnings(&cluster.site.ok("roll shop")), "");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_url_with_both_hosts_follows_two_failovers_with_no_new_full() {
    let cluster = pair(&["pg", "b"], "data_dir = 'pg'");
    cluster.add("2");
    cluster.churn("pg");
    cluster.fail_over("pg", "b");
    cluster.add_to("b", "3");
    cluster.churn("b");
    let warned = warnings(&cluster.site.ok("backup shop --type incremental"));
    assert!(warned.contains("not kept up on every host"), "{warned}");
    assert!(!warned.contains("was gone"), "{warned}");

    cluster.add_standby("pg", "b");
    assert_eq!(warnings(&cluster.site.ok("roll shop")), "");
    cluster.add_to("b", "4");
    cluster.churn("b");
    cluster.switch_over("b", "pg");
    cluster.add("5");
    cluster.churn("pg");
    assert_eq!(warnings(&cluster.site.ok("backup shop --type incremental")), "");
    assert_eq!(cluster.restored(0, "--no-live-logs"), "1 2 3 4 5");

    // The demoted primary's slot moves on too, or its disk would fill.
    cluster.catch_up("b", "pg");
    cluster.site.ok("roll shop");
    let slot_has_advanced = "SELECT pg_last_wal_replay_lsn() - restart_lsn < 2 ^ 20 FROM pg_replication_slots";
    assert_eq!(cluster.query("b", slot_has_advanced), ["t"]);
    assert_eq!(cluster.site.ok("release shop")["released"], "the slot lastset_shop on 2 servers");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_slot_is_released_on_a_demoted_primary() {
    let cluster = pair(&["pg"], "");
    cluster.switch_over("pg", "b");
    assert_eq!(cluster.site.ok("release shop")["released"], "the slot lastset_shop");
    assert_eq!(cluster.sql("SELECT count(*) FROM pg_replication_slots"), ["0"]);
}

fn read_fulls_from_standby(cluster: &Cluster, source: &str) {
    let both = cluster.url_of(&["pg", "b"]);
    cluster.set_source(&format!("url = \"{both}\"\nstandby_url = \"{both}\"\n{source}"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_full_is_read_from_the_standby_with_all_that_it_has_not_written_yet() {
    for source in ["data_dir = 'b'", "data_dir = 'pg'"] {
        let cluster = pair(&["pg", "b"], "");
        cluster.sql("CREATE TABLE cold WITH (autovacuum_enabled = off) AS SELECT 'cold' v");
        cluster.sql("CHECKPOINT");
        cluster.sql("ALTER SYSTEM SET work_mem = '77MB'");
        // A full that read the primary's tables would fail on this.
        edit(&cluster.site.path(&cluster.file_of("cold")), |bytes| bytes[8000] ^= 1);
        read_fulls_from_standby(&cluster, source);
        let load = cluster.load();
        cluster.add("2");
        assert_eq!(warnings(&cluster.site.ok("backup shop")), "");
        drop(load);
        cluster.in_copy(0, "--to set:2 --no-live-logs --without shop-0001-full", || {
            assert_eq!(cluster.values("out"), "1 2");
            assert_eq!(cluster.query("out", "SELECT v || current_setting('work_mem') FROM cold"), ["cold77MB"]);
            assert_eq!(cluster.query("out", BALANCED), ["t"]);
        });
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_primary_stands_in_for_a_standby_that_lags_or_is_down() {
    let cluster = pair(&["pg", "b"], "");
    read_fulls_from_standby(&cluster, "query_timeout = '2 s'");
    cluster.query("b", "SELECT pg_wal_replay_pause()");
    cluster.add("2");
    assert!(warnings(&cluster.site.ok("backup shop")).contains("has not replayed the backup's checkpoint"));
    cluster.stop("b", "fast");
    assert!(warnings(&cluster.site.ok("backup shop")).contains("standby_url does not serve: cannot connect"));
    assert_eq!(cluster.restored(0, "--to set:2 --no-live-logs --without shop-0001-full"), "1 2");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_full_fails_if_its_standby_is_promoted_meanwhile() {
    let cluster = pair(&["pg", "b"], "");
    read_fulls_from_standby(&cluster, "data_dir = 'b'");
    let file = cluster.file_of("t").replacen("pg", "b", 1);
    let (code, report) = cluster.interrupted("backup shop", &file, || cluster.promote("b"));
    assert_eq!(code, 1, "{report:#}");
    assert!(report["error"]["message"].to_string().contains("left the primary's timeline"), "{report:#}");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_standby_without_checksums_gives_no_pages_to_a_base_with_them() {
    let cluster = pair(&["pg", "b"], "");
    read_fulls_from_standby(&cluster, "");
    cluster.stop("b", "fast");
    let has_char_signedness_field = cluster.sql("SELECT current_setting('server_version_num')::int >= 180000") == ["t"];
    // The newer servers come without pg_checksums, so the test edits pg_control. Between the checksum version and the
    // CRC there is a nonce of 32 bytes, and from version 18 on one more field.
    edit(&cluster.site.path("b/global/pg_control"), |bytes| {
        let is_crc = |at: &usize| crc32c::crc32c(&bytes[..*at]).to_ne_bytes() == bytes[*at..*at + 4];
        let crc = (256..512).step_by(4).find(is_crc).unwrap();
        let checksum_version = crc - if has_char_signedness_field { 40 } else { 36 };
        bytes[checksum_version] = 0;
        let sum = crc32c::crc32c(&bytes[..crc]);
        bytes[crc..crc + 4].copy_from_slice(&sum.to_ne_bytes());
    });
    cluster.follow("b", "pg");
    assert_eq!(cluster.query("b", "SHOW data_checksums"), ["off"]);
    cluster.add("2");
    assert!(warnings(&cluster.site.ok("backup shop")).contains("checksums are on for only one"));
    assert_eq!(cluster.restored(0, "--no-live-logs --without shop-0001-full"), "1 2");
}
