//! Reaching a PostgreSQL server: privileges, passwords, TLS, Debian's layout and `archive_command`.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::support::cluster::Cluster;
use crate::support::site::{Site, edit, find, parse, wait_until};

#[test]
#[ignore = "needs PostgreSQL"]
fn a_remote_server_is_backed_up_over_tls_with_only_the_documented_grants() {
    let cluster = Cluster::new("");
    let site = &cluster.site;
    for name in ["server", "other"] {
        let request = format!(
            "req -x509 -nodes -newkey rsa:2048 -subj /CN=localhost -addext subjectAltName=DNS:localhost -keyout {name}.key -out {name}.crt"
        );
        assert!(cluster.as_owner("openssl".as_ref()).args(request.split(' ')).output().unwrap().status.success());
    }
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    fs::write(site.path("pg/pg_hba.conf"), "local all all trust\nhostssl all backup 127.0.0.1/32 scram-sha-256\n")
        .unwrap();
    cluster.restart(&format!("listen_addresses = '127.0.0.1'\nport = {port}\nssl = on\nssl_cert_file = '../server.crt'\nssl_key_file = '../server.key'"));
    fs::create_dir(site.path("space")).unwrap();
    cluster.give(&site.path("space"));
    cluster.sql(&format!("CREATE TABLESPACE space LOCATION '{}'", site.path("space").display()));
    cluster.sql("ALTER TABLE t SET TABLESPACE space; CREATE ROLE backup LOGIN PASSWORD 'open-sesame'");
    let source = |root: &str| {
        format!(
            "url = \"postgres://backup@localhost:{port}/postgres?hostaddr=127.0.0.1&sslmode=verify-full&sslrootcert={root}\""
        )
    };
    cluster.set_source(&source("server.crt"));

    site.fails("backup shop", "password");
    fs::write(site.path(".pgpass"), format!("localhost:{port}:*:backup:open-sesame\n")).unwrap();
    fs::set_permissions(site.path(".pgpass"), fs::Permissions::from_mode(0o600)).unwrap();
    assert!(site.text("backup shop").contains("GRANT EXECUTE ON FUNCTION pg_switch_wal() TO backup;"));
    // The grants come from the manual's SQL blocks. The role exists already.
    let manual = include_str!("../../../../docs/engines/postgres.md");
    for block in manual.split("```sql\n").skip(1) {
        let sql = block.split("```").next().unwrap();
        for line in sql.lines().filter(|line| !line.starts_with("CREATE ROLE")) {
            cluster.sql(line);
        }
    }
    for (value, kind) in [("1", "full"), ("2", "incremental")] {
        cluster.add(value);
        site.ok(&format!("backup shop --type {kind}"));
    }
    assert_eq!(cluster.restored(0, ""), "1 2");
    site.fails("restore shop", "no data_dir");
    assert!(find(&fs::read(site.path("state/catalog.db")).unwrap(), b"open-sesame").is_none());

    cluster.set_source(&source("other.crt"));
    site.fails("roll shop", "certificate");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn init_finds_the_data_directory_and_names_what_is_wrong() {
    let cluster = Cluster::without_checksums();
    let fresh = Site::empty();
    let url = cluster.url("postgres").replace(' ', "~");
    fresh.exits(2, &format!("init --postgres {url}~password=x"));
    fresh.ok(&format!("init --postgres {url}"));
    assert!(fs::read_to_string(fresh.path("lastset.toml")).unwrap().contains("data_dir"));
    assert!(fresh.ok("backup postgres")["warnings"][0].as_str().unwrap().contains("pg_checksums --enable"));
    fresh.ok("release postgres");

    cluster.stop("pg", "fast");
    fresh.fails("backup postgres", "cannot connect to PostgreSQL");
    cluster.start("pg");
    cluster.restart("wal_level = minimal\nmax_wal_senders = 0");
    assert!(fresh.text("backup postgres").contains("ALTER SYSTEM SET wal_level = replica"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_copy_starts_whether_the_config_is_elsewhere_or_names_the_source_s_folders() {
    for is_elsewhere in [true, false] {
        let cluster = Cluster::new("");
        let site = &cluster.site;
        cluster.add("row");
        cluster.stop("pg", "fast");
        let root = site.path("").display().to_string();
        cluster.configure(&format!("data_directory = '{root}pg'\nmax_connections = 150\narchive_mode = on\narchive_command = 'echo %f >>{root}archived'"));
        if is_elsewhere {
            let script = "mkdir etc; mv pg/postgresql.conf pg/pg_hba.conf pg/pg_ident.conf etc";
            assert!(site.program("sh").args(["-c", script]).status().unwrap().success());
        }
        cluster.tool("pg_ctl", &format!("start -w -s -l server.log -D {}", if is_elsewhere { "etc" } else { "pg" }));
        site.ok("backup shop");
        cluster.in_copy(0, "", || {
            cluster.query("out", "INSERT INTO t (v) VALUES ('copy'); SELECT pg_switch_wal()");
            assert_eq!(cluster.values("out"), "row copy");
            assert_eq!(cluster.query("out", "SHOW archive_mode"), ["off"]);
        });
        assert_eq!(cluster.values("pg"), "row");
        assert!(!fs::read_to_string(site.path("archived")).unwrap().contains("history"));
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn archive_wal_takes_each_segment_once_and_only_this_cluster_s() {
    let cluster = Cluster::new("slot = false");
    let other = Cluster::new("");
    let site = &cluster.site;
    // The server runs `archive-wal`, so the server's user has to own the state and the media.
    site.copy_program();
    for folder in ["state", "media"] {
        fs::remove_dir_all(site.path(folder)).unwrap();
    }
    let lastset = |arguments: &str| {
        let mut command = cluster.as_owner(&site.path("lastset"));
        parse(&command.args(arguments.split(' ')).arg("--json").output().unwrap())
    };
    lastset("init");
    cluster.restart("archive_mode = on\narchive_command = '../lastset archive-wal shop %p --config ..'");
    assert_eq!(lastset("backup shop").0, 0);
    let close_segment = |cluster: &Cluster| cluster.sql("SELECT pg_walfile_name(pg_switch_wal())").concat();
    let mut name = String::new();
    for value in ["1", "2"] {
        cluster.sql("CHECKPOINT");
        cluster.sql(&format!("CREATE TABLE wide{value} AS SELECT md5(n::text) FROM generate_series(1, 20000) n"));
        cluster.add(value);
        name = close_segment(&cluster);
        wait_until(|| cluster.sql("SELECT last_archived_wal FROM pg_stat_archiver") == [name.clone()]);
    }
    let bytes = fs::read(site.path("state/logs/shop").join(&name)).unwrap();
    assert_eq!(lastset("backup shop --type incremental").0, 0);
    assert_eq!(cluster.sql("SELECT count(*) FROM pg_replication_slots"), ["0"]);

    // This archives the last segment again with a change, and returns the exit code and the error's code.
    let offer = |change: &dyn Fn(&mut Vec<u8>)| {
        fs::write(site.path(&name), &bytes).unwrap();
        edit(&site.path(&name), change);
        let (code, value) = lastset(&format!("archive-wal shop {name}"));
        (code, value["error"]["code"].as_i64())
    };
    let foreign = fs::read(other.site.path("pg/pg_wal").join(close_segment(&other))).unwrap();
    assert_eq!(offer(&|_| {}), (0, None));
    assert_eq!(offer(&|bytes| *bytes.last_mut().unwrap() ^= 1).0, 1);
    assert_eq!(offer(&|bytes| bytes[8192 + 600] ^= 1), (1, Some(-1018)));
    assert_eq!(offer(&|bytes| bytes.clone_from(&foreign)), (1, Some(-610)));
    assert_eq!(cluster.restored(0, "--no-live-logs"), "1 2");
}
