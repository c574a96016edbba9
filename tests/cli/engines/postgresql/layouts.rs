//! Data directories that are spread over links, mount points and tablespaces.

use std::fs;

use serde_json::Value;

use crate::support::cluster::Cluster;

const ALL_ROWS: &str = "SELECT v FROM t UNION ALL SELECT v FROM in_early UNION ALL SELECT v FROM in_late";
const LOCATIONS: &str =
    "SELECT pg_tablespace_location(oid) FROM pg_tablespace WHERE spcname !~ '^pg_' ORDER BY spcname";

/// A file system of its own on a folder of the site, for as long as this lives.
struct Mount<'a> {
    cluster: &'a Cluster,
    folder: &'static str,
}

impl<'a> Mount<'a> {
    /// Mounts a tmpfs on the folder, and moves the folder's contents onto it.
    fn new(cluster: &'a Cluster, folder: &'static str) -> Self {
        cluster.site.shell(&format!(
            "mkdir -p {folder}; mv {folder} moving; mkdir {folder}; mount -t tmpfs none {folder}; cp -a moving/. {folder}; rm -r moving"
        ));
        cluster.give(&cluster.site.path(folder));
        Self { cluster, folder }
    }

    fn is_mounted(&self) -> bool {
        self.cluster.site.program("mountpoint").args(["-q", self.folder]).status().unwrap().success()
    }
}

impl Drop for Mount<'_> {
    fn drop(&mut self) {
        let _ = self.cluster.site.program("umount").args(["--lazy", self.folder]).status();
    }
}

fn absolute(cluster: &Cluster, folder: &str) -> String {
    cluster.site.path(folder).display().to_string()
}

/// Creates one tablespace before a full and one before an incremental. Then it makes changes that are in no backup.
fn back_up_with_tablespaces(cluster: &Cluster, early: &str, late: &str) {
    for (name, folder, kind) in [("early", early, "full"), ("late", late, "incremental")] {
        fs::create_dir_all(cluster.site.path(folder)).unwrap();
        cluster.give(&cluster.site.path(folder));
        cluster.sql(&format!("CREATE TABLESPACE {name} LOCATION '{}'", absolute(cluster, folder)));
        cluster.sql(&format!("CREATE TABLE in_{name} TABLESPACE {name} AS SELECT '{name}' v"));
        cluster.site.ok(&format!("backup shop --type {kind}"));
    }
    cluster.sql("UPDATE in_early SET v = 'newer'; UPDATE in_late SET v = 'newer'; INSERT INTO t (v) VALUES ('newer')");
}

/// Starts the cluster that a restore has displaced, which has to be whole by itself.
#[track_caller]
fn assert_displaced_has(cluster: &Cluster, report: &Value, sql: &str, rows: &[&str]) {
    cluster.stop("pg", "fast");
    let displaced = report["restored"][0]["displaced"]["path"].as_str().unwrap();
    std::os::unix::fs::symlink(displaced, cluster.site.path("old")).unwrap();
    cluster.start("old");
    assert_eq!(cluster.query("old", sql), rows);
    cluster.stop("old", "immediate");
    fs::remove_file(cluster.site.path("old")).unwrap();
}

fn notes(report: &Value) -> String {
    report["restored"][0]["recovery"]["notes"].to_string()
}

#[test]
#[ignore = "needs PostgreSQL and root"]
fn tablespaces_inside_the_data_directory_come_back_there() {
    for (early, late) in [("pg/spaces/early", "pg/late"), ("pg", "pg/mounted/late")] {
        let cluster = Cluster::new("");
        let mount = Mount::new(&cluster, "pg/mounted");
        back_up_with_tablespaces(&cluster, early, late);
        assert_eq!(cluster.in_copy(0, "--no-live-logs", || cluster.query("out", ALL_ROWS)), ["early", "late"]);
        cluster.stop("pg", "fast");
        let report = cluster.site.ok("restore shop --no-live-logs --overwrite --mount");
        assert_eq!(cluster.sql(ALL_ROWS), ["early", "late"]);
        assert_eq!(cluster.sql(LOCATIONS), [early, late].map(|folder| absolute(&cluster, folder)));
        assert!(mount.is_mounted());
        assert_displaced_has(&cluster, &report, ALL_ROWS, &["newer"; 3]);
    }
}

#[test]
#[ignore = "needs PostgreSQL and root"]
fn a_base_that_has_an_inner_tablespace_twice_is_restored_onto_an_empty_disk() {
    let cluster = Cluster::new("");
    // The link hides that the tablespace is inside the data directory, so lastset stores it twice, as 0.1.0 did.
    cluster.site.shell("ln -s pg alias.d");
    back_up_with_tablespaces(&cluster, "alias.d/early", "alias.d/late");
    cluster.stop("pg", "fast");
    cluster.site.shell("rm -r pg/*");
    cluster.site.ok("restore shop --mount");
    assert_eq!(cluster.sql(ALL_ROWS), ["early", "late"]);
    assert_eq!(cluster.sql(LOCATIONS), ["alias.d/early", "alias.d/late"].map(|folder| absolute(&cluster, folder)));
}

#[test]
#[ignore = "needs PostgreSQL and root"]
fn pg_wal_stays_on_its_own_disk() {
    for is_link in [true, false] {
        let cluster = Cluster::new("");
        let site = &cluster.site;
        cluster.stop("pg", "fast");
        if is_link {
            site.shell("mv pg/pg_wal wal; ln -s $PWD/wal pg/pg_wal");
        }
        let mount = Mount::new(&cluster, if is_link { "wal" } else { "pg/pg_wal" });
        cluster.start("pg");
        site.ok("backup shop");
        cluster.add("1");
        let between = cluster.now();
        cluster.add("2");
        cluster.stop("pg", "immediate");

        let report = site.ok(&format!("restore shop --overwrite --mount --to {between}"));
        assert!(notes(&report).contains("pg_wal stays on its own disk"), "{report:#}");
        assert_eq!(cluster.values("pg"), "1");
        assert_eq!(site.path("pg/pg_wal").is_symlink(), is_link);
        assert!(mount.is_mounted());
        assert!(site.files(mount.folder).contains(&"00000002.history".to_owned()));
        assert_displaced_has(&cluster, &report, "SELECT v FROM t", &["1", "2"]);

        // A machine that has been set up anew has only the empty disk.
        site.shell(
            "find pg/pg_wal/ -mindepth 1 -delete; find pg -mindepth 1 -maxdepth 1 ! -name pg_wal -exec rm -r {} +",
        );
        site.ok("restore shop --mount");
        assert_eq!(cluster.values("pg"), "1");
        assert!(site.files(mount.folder).contains(&"00000003.history".to_owned()));
    }
}

#[test]
#[ignore = "needs PostgreSQL and root"]
fn a_link_that_cannot_be_kept_is_named_and_what_it_leads_to_is_left_alone() {
    let cluster = Cluster::new("");
    let site = &cluster.site;
    cluster.stop("pg", "fast");
    site.shell("mv pg/pg_wal wal; ln -s $PWD/wal pg/pg_wal; cp -a pg out");
    cluster.start("pg");
    cluster.add("1");
    site.ok("backup shop");

    // The link of this copy leads to the running server's WAL.
    assert!(notes(&site.ok("restore shop --into out --overwrite")).contains("pg_wal was a link"));
    assert!(!site.path("out/pg_wal").is_symlink());
    assert!(site.files("wal").iter().all(|name| !name.starts_with(".lastset")));

    cluster.stop("pg", "fast");
    site.shell("rm -r wal");
    assert!(notes(&site.ok("restore shop --overwrite")).contains("pg_wal was a link"));
    site.shell("rm -r pg");
    assert!(notes(&site.ok("restore shop --mount")).contains("was a link to"));
    assert_eq!(cluster.values("pg"), "1");
}

#[test]
#[ignore = "needs PostgreSQL and root"]
fn a_layout_that_cannot_be_swapped_is_refused_with_nothing_moved() {
    let cluster = Cluster::new("");
    let site = &cluster.site;
    cluster.add("1");
    site.ok("backup shop");
    cluster.stop("pg", "fast");
    let before = site.files("pg");
    for (folder, script, words) in
        [("pg/global", "", "is a mount point"), ("pg/pg_xact", "mount -o remount,ro pg/pg_xact", "Read-only")]
    {
        let _mount = Mount::new(&cluster, folder);
        site.shell(script);
        site.fails("restore shop --overwrite", words);
        assert_eq!(site.files("pg"), before);
    }
}

#[test]
#[ignore = "needs PostgreSQL and root"]
fn tablespaces_go_where_they_are_mapped_to() {
    let cluster = Cluster::new("");
    let site = &cluster.site;
    back_up_with_tablespaces(&cluster, "early", "late");
    let map = |old: &str, new: &str| format!(" --tablespace-map {}={new}", absolute(&cluster, old));
    // The new path of `late` is longer than the one in the WAL record, and is on another disk.
    let _mount = Mount::new(&cluster, "disk");
    let both = map("early", "new-early") + &map("late", "disk/a/much/longer\\=path");
    cluster.in_copy(0, &format!("--no-live-logs{both}"), || {
        assert_eq!(cluster.query("out", ALL_ROWS), ["early", "late"]);
        let expected = ["new-early", "disk/a/much/longer=path"].map(|folder| absolute(&cluster, folder));
        assert_eq!(cluster.query("out", LOCATIONS), expected);
    });
    assert_eq!(cluster.sql(ALL_ROWS), ["newer"; 3]);

    for (code, flags, words) in [
        (1, map("early", "late"), "belongs to the running source"),
        (1, map("early", "new-early"), "holds a tablespace of another cluster"),
        (2, map("unknown", "other"), "no tablespace at"),
        (2, map("early", "other") + &map("late", "other"), "two tablespaces"),
        (2, " --tablespace-map early".to_owned(), "is not OLD=NEW"),
    ] {
        let report = site.exits(code, &format!("restore shop --into out{flags}"));
        assert!(report["error"]["message"].to_string().contains(words), "{report:#}");
    }

    cluster.stop("pg", "fast");
    let report = site.ok(&format!("restore shop --overwrite --mount --no-live-logs{}", map("early", "moved")));
    assert_eq!(cluster.sql(LOCATIONS), ["moved", "late"].map(|folder| absolute(&cluster, folder)));
    assert_eq!(cluster.sql(ALL_ROWS), ["early", "late"]);
    assert_displaced_has(&cluster, &report, ALL_ROWS, &["newer"; 3]);
}
