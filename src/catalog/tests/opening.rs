//! Files and values that the catalog cannot use are errors, never panics, and are left as they are.

use std::fs;

use super::*;

/// Changes a catalog behind its back, as damage or another program would.
fn alter(path: &Path, sql: &str) {
    Connection::open(path).unwrap().execute_batch(sql).unwrap();
}

fn assert_refused_untouched(path: &Path, reason: &str) {
    let before = fs::read(path).unwrap();
    let message = Catalog::open(path).err().unwrap().message;
    assert!(message.contains(reason), "{message}");
    assert!(fs::read(path).unwrap() == before, "the file has changed");
}

#[test]
fn a_newer_schema_is_refused_untouched() {
    let Fixture { catalog, folder } = Fixture::new();
    drop(catalog);
    let path = folder.path().join("catalog.db");
    alter(&path, &format!("PRAGMA user_version = {}", MIGRATIONS.len() + 1));
    assert_refused_untouched(&path, "is from a newer lastset");
}

#[test]
fn a_file_that_is_no_catalog_is_refused_untouched() {
    let folder = tempfile::tempdir().unwrap();
    let database = folder.path().join("shop.db");
    alter(&database, "CREATE TABLE orders (id)");
    assert_refused_untouched(&database, "not a lastset catalog");

    let text = folder.path().join("notes.txt");
    fs::write(&text, "some notes\n".repeat(100)).unwrap();
    assert_refused_untouched(&text, "not a database");
}

#[test]
fn a_catalog_of_the_first_version_is_upgraded_with_its_media() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("catalog.db");
    alter(&path, MIGRATIONS[0]);
    alter(&path, &format!("PRAGMA user_version = 1; PRAGMA application_id = {APPLICATION_ID}"));
    let uuid = Uuid::new_v4();
    let values = format!("1, 'T1', '{uuid}', 'tape', NULL, NULL, 0, 1, 1, 1024, 'offsite', 0, NULL");
    alter(&path, &format!("INSERT INTO media VALUES ({values})"));
    let medium = Catalog::open(&path).unwrap().medium("t1").unwrap().unwrap();
    assert!(medium.is_offsite() && medium.is_sound());
}

#[test]
fn a_catalog_that_has_been_replaced_takes_no_more_writes() {
    let Fixture { catalog, folder } = Fixture::new();
    let replacement = folder.path().join("new.db");
    fs::write(&replacement, "").unwrap();
    fs::rename(&replacement, folder.path().join("catalog.db")).unwrap();
    assert!(catalog.set_scanned("disk").unwrap_err().message.contains("has been replaced"));
}

#[test]
fn a_stored_value_that_does_not_fit_is_an_error() {
    for sql in [
        "UPDATE sets SET started = 9223372036854775807",
        "UPDATE sets SET bytes_read = -1",
        "UPDATE sets SET uuid = 'none'",
        "UPDATE sets SET type = 'weekly'",
        "UPDATE sources SET engine = 'oracle'",
        "UPDATE streams SET forks = '{'",
        "UPDATE streams SET branch = 4294967296",
        "UPDATE generations SET digest = x'00'",
        "UPDATE items SET first_volume = 65536",
        "UPDATE media SET health = 'fine'",
    ] {
        let fixture = Fixture::new();
        let set = fixture.back_up(Full, [1]).set;
        let point = fixture.point(1);
        let catalog = &fixture.catalog;
        let is_readable =
            || catalog.summary(set).is_ok() && catalog.history(SOURCE).is_ok() && catalog.generation(point).is_ok();
        assert!(is_readable());
        alter(&catalog.path, sql);
        assert!(!is_readable(), "{sql}");
    }
}

#[test]
fn a_manifest_with_a_value_that_does_not_fit_is_refused_as_a_whole() {
    let changes: [fn(&mut Manifest); 3] = [
        |manifest| manifest.point.number = u64::MAX,
        |manifest| manifest.items[2].size = u64::MAX,
        |manifest| manifest.point.parent = Some(generation(3).as_parent()),
    ];
    for change in changes {
        let fixture = Fixture::new();
        let mut full = manifest(Full, generations(1..=2));
        let set = fixture.begin(&mut full).set;
        change(&mut full);
        assert!(fixture.catalog.complete_set(&full).is_err());
        assert_eq!(fixture.state(set), SetState::Running);
        assert!(fixture.catalog.items(set).unwrap().is_empty());
        assert!(fixture.history().streams.is_empty());
    }
}
