//! Following a PostgreSQL server over the replication protocol.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use rustix::process::Signal;

use super::*;
use crate::support::cluster::{BALANCED, Cluster, program};
use crate::support::replicas::pair;
use crate::support::site::{edit, wait_until};

const CONTINUOUS: &str = "continuous = { pool = 'disk', every = '5ms' }";

impl Cluster {
    /// Adds a row, and waits until the pool has it.
    #[track_caller]
    fn ship(&self, value: &str) {
        self.add(value);
        self.site.shipped();
    }

    /// Restores with nothing but the pool and a scan of it.
    #[track_caller]
    fn restored_from_pool(&self, code: i32, arguments: &str) -> String {
        self.with_bare_state(|| self.restored(code, arguments))
    }

    /// Gives `look` the config of a machine that has a copy of the pool, and has scanned it.
    fn with_bare_state<T>(&self, look: impl FnOnce() -> T) -> T {
        let site = &self.site;
        site.shell("rm -rf bare; mkdir bare; cp -a media bare; cp lastset.toml bare/usual.toml");
        let bin = program("pg_ctl").parent().unwrap().to_owned();
        let source = format!("[sources.shop]\nengine = 'postgres'\nurl = 'host=/nowhere'\nbin_dir = {bin:?}");
        let config = format!("state = 'bare/state'\n{source}\n[pools.disk]\nkind = 'disk'\npath = 'bare/media'\n");
        fs::write(site.path("lastset.toml"), config).unwrap();
        // The exit code is 3 if the pool has two histories.
        assert_ne!(site.run("media scan").0, 1);
        let seen = look();
        site.rename("bare/usual.toml", "lastset.toml");
        seen
    }

    fn open_segment(&self) -> String {
        self.sql("SELECT pg_walfile_name(pg_current_wal_insert_lsn())").concat()
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_pool_alone_restores_the_open_segment_and_any_time_in_it() {
    let cluster = Cluster::new(CONTINUOUS);
    let site = &cluster.site;
    let follower = site.follow();
    site.shipped();
    let segment = cluster.open_segment();
    cluster.ship("1");
    let early = cluster.now();
    cluster.ship("2");
    cluster.ship("3");
    assert_eq!(cluster.open_segment(), segment, "no switch is forced");
    assert!(site.ok("status")["sources"][0]["seconds_at_stake"].as_f64().unwrap() < 30.0);
    assert_eq!(cluster.restored(0, "--no-live-logs"), "1 2 3");
    site.ok("verify");

    drop(follower);
    cluster.stop("pg", "immediate");
    assert_eq!(cluster.restored_from_pool(0, ""), "1 2 3");
    assert_eq!(cluster.restored_from_pool(0, &format!("--to {early}")), "1");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_missing_piece_is_named_and_the_restore_falls_short() {
    let cluster = Cluster::new(CONTINUOUS);
    let site = &cluster.site;
    let follower = site.follow();
    site.shipped();
    cluster.ship("1");
    let before = followed_files(site, "media");
    cluster.ship("2");
    let lost = followed_files(site, "media").into_iter().find(|name| !before.contains(name)).unwrap();
    cluster.ship("3");
    follower.stop();
    site.ok("drill shop --pool disk");
    fs::remove_file(site.path("media").join(&lost)).unwrap();
    assert_eq!(site.exits(1, "drill shop --pool disk")["passed"], false);

    assert!(site.text("plan shop --no-live-logs").contains(lost.trim_end_matches(".bkf")));
    assert_eq!(cluster.restored(3, "--no-live-logs --accept-data-loss"), "1");
    assert_eq!(cluster.restored_from_pool(3, "--accept-data-loss"), "1");
    assert_eq!(cluster.restored(0, ""), "1 2 3");
    let _follower = site.follow();
    site.shipped();
    assert_eq!(cluster.restored_from_pool(0, ""), "1 2 3");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_synchronous_commit_waits_for_the_follower_and_outlives_the_server() {
    let cluster = Cluster::new("continuous = {}");
    let site = &cluster.site;
    site.ok("backup shop");
    cluster.restart("synchronous_standby_names = 'lastset'");
    let follower = site.follow();
    wait_until(|| cluster.sql("SELECT sync_state FROM pg_stat_replication") == ["sync"]);
    cluster.add("1");
    cluster.sql("CREATE TABLE filler AS SELECT generate_series(1, 1000)");

    follower.freeze();
    std::thread::scope(|scope| {
        let commit = scope.spawn(|| cluster.add("2"));
        wait_until(|| cluster.sql("SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep'") == ["1"]);
        assert!(!commit.is_finished());
        follower.signal(Signal::CONT);
    });
    drop(follower);
    cluster.stop("pg", "immediate");
    fs::remove_dir_all(site.path("pg")).unwrap();
    assert_eq!(cluster.restored(0, ""), "1 2");

    let open = site.files("state/followed/shop").into_iter().rfind(|name| name.ends_with(".partial")).unwrap();
    edit(&site.path("state/followed/shop").join(open), |bytes| bytes[9000..9040].fill(0xEE));
    site.fails("restore shop --into out", "is damaged");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn pieces_are_merged_and_give_way_to_their_segment_which_is_kept_small() {
    let cluster = Cluster::new("continuous = { pool = 'disk', every = '5ms', fold_after = '1m' }");
    let site = &cluster.site;
    let _follower = site.follow();
    site.shipped();
    let mut client = cluster.connect("pg");
    let newest_set = || site.catalog().query_row("SELECT max(id) FROM sets", [], |row| row.get::<_, u64>(0)).unwrap();
    wait_until(|| {
        client.batch_execute("INSERT INTO t (v) VALUES ('x')").unwrap();
        newest_set() > 70
    });
    site.shipped();
    wait_until(|| followed_files(site, "media").len() < 50);
    assert_eq!(cluster.restored(0, "--no-live-logs"), cluster.values("pg"));

    let segment = cluster.open_segment();
    let end = cluster.sql("SELECT pg_switch_wal()").concat();
    cluster.ship("last");
    wait_until(|| followed_files(site, "media").len() < 8);
    let stored = site.files("state/logs/shop").into_iter().find(|name| name.contains(&segment)).unwrap();
    assert!(site.path("state/logs/shop").join(stored).metadata().unwrap().blocks() * 512 < 512 << 10);
    assert_eq!(cluster.restored(0, "--no-live-logs"), cluster.values("pg"));
    wait_until(|| cluster.sql(&format!("SELECT restart_lsn >= '{end}' FROM pg_replication_slots")) == ["t"]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn backups_meet_a_follower_under_load() {
    let cluster = Cluster::new("continuous = { pool = 'disk', every = '100ms' }");
    let site = &cluster.site;
    let _follower = site.follow();
    site.shipped();
    let load = cluster.load();
    for command in ["backup shop", "roll shop", "backup shop --type incremental", "verify", "expire"] {
        site.ok(command);
    }
    drop(load);
    cluster.ship("1");
    cluster.in_copy(0, "--no-live-logs", || {
        assert_eq!(cluster.query("out", BALANCED), ["t"]);
        assert_eq!(cluster.values("out"), "1");
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn following_goes_on_after_a_crash_a_kill_and_a_restore_in_place() {
    let cluster = Cluster::new(CONTINUOUS);
    let site = &cluster.site;
    let follower = site.follow();
    site.shipped();
    cluster.ship("1");
    cluster.stop("pg", "immediate");
    site.status_when(|status| status["sources"][0]["following"]["state"] == "failing");
    cluster.start("pg");
    cluster.ship("2");

    drop(follower);
    cluster.add("3");
    cluster.churn("pg");
    let _follower = site.follow();
    cluster.ship("4");
    assert_eq!(cluster.restored(0, "--no-live-logs"), "1 2 3 4");

    let good = cluster.now();
    cluster.ship("mistake");
    cluster.stop("pg", "fast");
    site.ok(&format!("restore shop --to {good} --overwrite"));
    cluster.start("pg");
    cluster.ship("5");
    assert_eq!(cluster.restored(0, "--no-live-logs"), "1 2 3 4 5");
    assert_eq!(site.files("media").iter().filter(|name| name.contains("-copy")).count(), 1);

    site.edit_config("continuous", "retention = { fulls = 1 }\ncontinuous");
    site.ok("backup shop");
    let expiry = site.ok("expire --dry-run");
    assert!(expiry["sets"].as_array().unwrap().iter().all(|set| set["expires"] == false), "{expiry:#}");
    assert_eq!(cluster.restored(0, "--no-live-logs --timeline 1"), "1 2 3 4 mistake");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_follower_goes_with_the_primary_through_a_failover() {
    let cluster = pair(&["pg", "b"], CONTINUOUS);
    let site = &cluster.site;
    let follower = site.follow();
    cluster.ship("2");
    cluster.fail_over_after("pg", "b", || cluster.ship("abandoned"));
    cluster.add_to("b", "3");
    site.shipped();
    assert!(site.text("events --problems").contains("lacks what timeline 1 committed"));
    drop(follower);
    assert_eq!(cluster.restored_from_pool(0, ""), "1 2 3");
    assert_eq!(cluster.restored_from_pool(0, "--timeline 1"), "1 2 abandoned");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_follower_leaves_an_old_primary_that_goes_on_running() {
    let cluster = pair(&["pg", "b"], CONTINUOUS);
    let site = &cluster.site;
    let _follower = site.follow();
    cluster.ship("2");
    cluster.catch_up("b", "pg");
    cluster.promote("b");
    cluster.add_to("b", "3");
    site.status_when(|status| has_problem(status, "warning", "both take writes"));
    site.shipped();
    assert_eq!(cluster.restored(0, "--no-live-logs"), "1 2 3");
}

/// Follows a row `1`, and then what `meanwhile` does. Then these folders go back to how they were before that.
fn put_back(folders: &str, meanwhile: impl FnOnce(&Cluster)) -> Cluster {
    let cluster = Cluster::new(CONTINUOUS);
    let site = &cluster.site;
    let follower = site.follow();
    site.shipped();
    cluster.ship("1");
    follower.stop();
    cluster.stop("pg", "fast");
    site.shell(&format!("mkdir old; cp -a {folders} old"));
    cluster.start("pg");
    let follower = site.follow();
    meanwhile(&cluster);
    follower.stop();
    cluster.stop("pg", "fast");
    site.shell(&format!("rm -r {folders}; mv old/* ."));
    cluster.start("pg");
    cluster
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_wal_of_a_server_that_was_put_back_is_not_joined_to_earlier_pieces() {
    for folders in ["pg", "pg state"] {
        let mut undone = String::new();
        let cluster = put_back(folders, |cluster| {
            cluster.ship("undone");
            undone = format!("--to {}", cluster.now());
        });
        let site = &cluster.site;
        let pieces = followed_files(site, "media");
        let follower = site.follow();
        cluster.ship("2");
        assert!(site.text("events --problems").contains("put back from a copy"));
        follower.stop();
        assert_eq!(cluster.restored_from_pool(0, ""), "1 2", "{folders}");
        let plan = cluster.with_bare_state(|| site.exits(3, &format!("plan shop {undone}")));
        assert!(plan["cutoff"]["reason"].as_str().unwrap().contains("put back from a copy"), "{plan:#}");
        assert!(pieces.iter().all(|name| site.path("media").join(name).exists()));
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_server_that_was_put_back_behind_the_pool_is_followed_after_a_new_timeline_and_a_full() {
    let cluster = put_back("pg state", |cluster| {
        cluster.churn("pg");
        cluster.ship("undone");
    });
    let follower = cluster.site.follow();
    let status = cluster.site.status_when(|status| status["sources"][0]["following"]["state"] == "failing");
    assert!(status["problems"].to_string().contains("timeline"), "{status:#}");
    cluster.begin_timeline();
    cluster.site.status_when(|status| status["problems"].to_string().contains("given out twice"));
    cluster.site.ok("backup shop");
    cluster.ship("2");
    drop(follower);
    assert_eq!(cluster.restored_from_pool(0, ""), "1 2");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn streaming_logs_in_over_tls_and_names_the_line_that_pg_hba_conf_lacks() {
    let cluster = Cluster::new("");
    let site = &cluster.site;
    let request = "req -x509 -nodes -newkey rsa:2048 -subj /CN=localhost -addext subjectAltName=DNS:localhost \
                   -keyout server.key -out server.crt";
    assert!(cluster.as_owner("openssl".as_ref()).args(request.split(' ')).output().unwrap().status.success());
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let tls = "ssl = on\nssl_cert_file = '../server.crt'\nssl_key_file = '../server.key'";
    cluster.restart(&format!("listen_addresses = '127.0.0.1'\nport = {port}\n{tls}"));
    cluster.sql("CREATE ROLE backup LOGIN SUPERUSER PASSWORD 'open-sesame'");
    fs::write(site.path(".pgpass"), format!("localhost:{port}:*:backup:open-sesame\n")).unwrap();
    fs::set_permissions(site.path(".pgpass"), fs::Permissions::from_mode(0o600)).unwrap();
    let options = "hostaddr=127.0.0.1&sslmode=verify-full&sslrootcert=server.crt";
    cluster.set_source(&format!("url = 'postgres://backup@localhost:{port}/postgres?{options}'\n{CONTINUOUS}"));
    let allow = |replication: &str| {
        let usual = "local all all trust\nhostssl all backup 127.0.0.1/32 scram-sha-256";
        fs::write(site.path("pg/pg_hba.conf"), format!("{usual}\n{replication}\n")).unwrap();
        cluster.sql("SELECT pg_reload_conf()");
    };

    allow("");
    let follower = site.follow();
    let status = site.status_when(|status| has_problem(status, "critical", "no pg_hba.conf entry for replication"));
    assert!(status["problems"].to_string().contains("a `replication` line"), "{status:#}");
    drop(follower);
    for method in ["scram-sha-256", "password"] {
        allow(&format!("hostssl replication backup 127.0.0.1/32 {method}"));
        let _follower = site.follow();
        cluster.ship(method);
    }
    assert_eq!(cluster.restored(0, "--no-live-logs"), "scram-sha-256 password");
}
