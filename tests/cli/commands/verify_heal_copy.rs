//! Tests of finding and repairing weak spots in the backups: `risk`, `heal`, `verify`, parity and `media copy`.

use std::fs;

use serde_json::json;

use crate::engines::conformance::{Subject, ruin, storage_group};
use crate::support::cluster::Cluster;
use crate::support::site::{Site, damage_object, edit, path_with_program, range};
use crate::support::tree::Home;

pub const SECOND_POOL: &str = "[pools.usb]\nkind = 'disk'\npath = 'usb'";

#[test]
fn risk_names_the_tape_of_day_two_and_heal_copies_only_its_logs() {
    let site = Site::new("", "");
    site.insert("priv", 200, 1000);
    let states = site.day_two("roll mail");
    let risks = site.exits(3, "risk");
    assert_eq!(risks[0]["medium"], json!(site.label(2)));
    assert_eq!(risks[0]["loses"], range(3, 6));
    assert_eq!(risks.get(1), None);
    let text = site.text("risk");
    for words in ["Set log_copies = 2", "share its fate", "no whole chain is off site"] {
        assert!(text.contains(words), "{words} in\n{text}");
    }
    assert_eq!(site.exits(3, "heal --dry-run")["planned"][0]["logs"], json!([range(3, 4)]));
    assert_eq!(site.files("media").len(), 2);

    let healed = site.ok("heal");
    assert_eq!(healed["written"][0]["databases"], json!([]));
    assert_eq!(healed["written"][0]["generations"], range(3, 4));
    assert_eq!(site.ok("risk"), json!([]));
    assert_eq!(site.ok("heal")["written"], json!([]));
    for set in 1..=3 {
        assert_eq!(site.restored(0, &format!("--without {}", site.label(set))), states[6]);
    }
}

#[test]
fn a_backup_tells_of_the_risk_that_it_has_made_and_two_log_copies_make_none() {
    for (copies, is_risk) in [(1, true), (2, false)] {
        let site = Site::new(&format!("log_copies = {copies}"), "");
        site.day_two("roll mail");
        let report = site.ok("backup mail");
        let names_new_medium = report["risks"][0]["medium"] == site.label(3);
        assert_eq!(names_new_medium, is_risk);
        let code = if is_risk { 3 } else { 0 };
        assert_eq!(site.exits(code, "risk --summary")[0]["survives"], copies - 1);
    }
}

#[test]
#[ignore = "needs faketime"]
fn risk_knows_what_is_off_site_and_what_has_not_been_read_for_long() {
    let site = Site::new("", "");
    site.day_two("roll mail");
    site.ok(&format!("media mark {} offsite", site.label(1)));
    assert_eq!(site.exits(3, "risk --summary")[0]["after_disaster"]["generation"], 2);
    assert_eq!(site.later(100, 3, "risk --summary")[0]["unverified"].as_array().unwrap().len(), 2);
    site.later(100, 0, "verify");
    assert_eq!(site.later(100, 3, "risk --summary")[0]["unverified"], json!([site.label(1)]));
}

fn survives_any_death_after_heal(mut subject: impl Subject) {
    let name = subject.source();
    let mut state = String::new();
    for kind in ["full", "incremental", "incremental"] {
        state = subject.change();
        subject.site().ok(&format!("backup {name} --type {kind}"));
    }
    let site = subject.site();
    site.exits(3, "risk");
    site.ok("heal");
    // The catalog is removed, since what the copies record on their media has to be enough.
    fs::remove_dir_all(site.path("state")).unwrap();
    site.ok("media scan");
    site.ok("verify");
    for file in site.files("media") {
        assert_eq!(subject.restored(false, &format!("--without {file}")), state, "{file}");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn every_engine_survives_any_death_after_heal() {
    survives_any_death_after_heal(Site::new("", ""));
    survives_any_death_after_heal(Home::new("", ""));
    survives_any_death_after_heal(storage_group());
    survives_any_death_after_heal(Cluster::new(""));
}

#[test]
fn heal_goes_round_damage_that_it_meets_and_says_what_it_cannot_mend() {
    let site = Site::new("log_copies = 2", "");
    let states = site.day_two("roll mail");
    ruin(&site.medium(2));
    site.exits(3, "verify");
    site.ok("heal");
    fs::remove_file(site.medium(1)).unwrap();
    assert_eq!(site.restored(0, ""), states[6]);
    for file in site.files("media") {
        fs::remove_file(site.path("media").join(file)).unwrap();
    }
    assert!(site.exits(3, "heal")["problems"][0].as_str().unwrap().contains("lastset backup mail"));
}

#[test]
fn verify_records_damage_by_object_and_the_rest_of_the_set_serves() {
    let site = Site::new("", "");
    let states = site.day_two("roll mail");
    damage_object(&site.medium(2), "priv.db");
    let media = &site.exits(3, "verify")["media"];
    assert_eq!(media[0]["result"], "good");
    assert_eq!(media[1]["result"], "damaged");
    assert!(media[1]["problems"][0].as_str().unwrap().contains("the base of priv in set 2"));
    assert_eq!(site.ok("restore mail --into out")["incidents"], json!([]));
    assert_eq!(site.contents("out"), states[6]);
}

#[test]
fn two_copies_damaged_in_different_parts_make_a_good_one() {
    let site = Site::new("", SECOND_POOL);
    site.insert("priv", 2400, 4000);
    let contents = site.step("backup mail --pool disk");
    assert_eq!(site.ok("media copy --from disk --pool usb")["written"][0]["copy_of"], 1);
    assert_eq!(site.ok("media copy --from disk --pool usb")["skipped"], json!([1]));
    damage_object(&site.medium(1), "priv.db.zst.000001");
    damage_object(&site.path("usb").join(&site.files("usb")[0]), "priv.db.zst.000003");
    assert_eq!(site.restored(0, ""), contents);
    site.ok("heal --pool disk");
    assert_eq!(site.restored(0, &format!("--without {} --without {}", site.label(1), site.label(2))), contents);
}

#[test]
fn heal_takes_a_damaged_part_from_a_third_copy_when_the_second_cannot_be_read_at_all() {
    let site = Site::new("", &format!("{SECOND_POOL}\n[pools.nas]\nkind = 'disk'\npath = 'nas'"));
    site.insert("priv", 2400, 4000);
    let contents = site.step("backup mail --pool disk");
    site.ok("media copy --from disk --pool usb");
    site.ok("media copy --from disk --pool nas");
    damage_object(&site.medium(1), "priv.db.zst.000001");
    damage_object(&site.path("usb").join(&site.files("usb")[0]), "priv.db.zst.000003");
    site.exits(3, "verify");
    edit(&site.path("nas").join(&site.files("nas")[0]), |bytes| bytes.truncate(100));
    site.ok("heal --pool disk");
    let originals = [1, 2, 3].map(|set| format!("--without {}", site.label(set)));
    assert_eq!(site.restored(0, &originals.join(" ")), contents);
}

#[test]
fn a_pool_that_verifies_truncates_nothing_when_the_set_does_not_read_back() {
    let site = Site::new("", "verify = true");
    site.step("backup mail");
    assert!(site.ok("media list")[0]["verified"].is_string());
    let contents = site.write();
    let (code, report) = site.run_faulty("SPOIL", 1, "backup mail --type incremental").unwrap();
    assert_eq!(code, Some(1), "{report}");
    assert_eq!(report["error"]["code"], -1018, "{report}");
    assert_eq!(site.live_logs(), [2], "{report}");
    site.ok("backup mail --type incremental");
    assert_eq!(site.restored(0, "--no-live-logs"), contents);
}

#[test]
fn a_repair_is_reported_flags_the_medium_and_is_healed_away() {
    let site = Site::new("", "parity = '5%'");
    site.insert("priv", 2500, 4000);
    let contents = site.step("backup mail");
    site.ok(&format!("extract {} --into sound", site.medium(1).display()));
    edit(&site.medium(1), |bytes| bytes[..65_536].fill(0xAA));
    site.run(&format!("extract {} --into mended", site.medium(1).display()));
    let base = |folder: &str| fs::read(site.path(folder).join("mail/set-1/databases/priv.db")).unwrap();
    assert!(base("sound") == base("mended"));
    assert!(site.ok("restore mail --into out")["incidents"][0].as_str().unwrap().contains("parity has repaired"));
    assert_eq!(site.contents("out"), contents);
    assert_eq!(site.ok("media list")[0]["state"], "damaged");
    assert_eq!(site.exits(3, "verify")["media"][0]["result"], "repaired");

    fs::remove_dir_all(site.path("state")).unwrap();
    site.run("media scan");
    site.ok("heal");
    fs::remove_file(site.medium(1)).unwrap();
    assert_eq!(site.restored(0, ""), contents);
}

#[test]
fn a_corrupt_or_deleted_catalog_names_the_way_out_and_the_rebuilt_one_plans_the_same() {
    let site = Site::new("", "");
    let states = site.day_two("backup mail --type differential");
    site.ok("heal");
    site.ok("hold 1");
    let plans = || {
        ["", "--to gen:3", "--without mail-0003-full"]
            .map(|flags| site.ok(&format!("plan mail {flags}"))["steps"].clone())
    };
    let before = plans();
    let catalog = site.path("state/catalog.db");
    let kinds_of_damage: [&dyn Fn(); 4] = [
        &|| fs::remove_file(&catalog).unwrap(),
        &|| edit(&catalog, |bytes| bytes[..100].fill(7)),
        &|| edit(&catalog, |bytes| bytes[16_384..].fill(0xEE)),
        &|| edit(&catalog, |bytes| bytes.truncate(9000)),
    ];
    for damage in kinds_of_damage {
        damage();
        let text = site.text("plan mail");
        assert!(text.contains("lastset media scan"), "{text}");
        site.ok("media scan --rebuild");
        assert_eq!(plans(), before);
        assert_eq!(site.ok("hold")[0]["set"], 1);
        assert_eq!(site.restored(0, ""), states[6]);
    }
}

#[test]
fn health_and_whereabouts_do_not_overwrite_each_other() {
    let site = Site::new("", "parity = '5%'");
    site.step("backup mail");
    site.step("backup mail");
    let facts = |set: usize| {
        let medium = &site.ok("media list")[set - 1];
        ["state", "health", "custody"].map(|field| medium[field].as_str().unwrap().to_owned())
    };
    for set in [1, 2] {
        damage_object(&site.medium(set), "pub.db");
    }
    site.exits(3, "verify mail-0001-full");
    for (mark, state) in [("offsite", "damaged"), ("lost", "lost"), ("onsite", "damaged")] {
        site.ok(&format!("media mark mail-0001-full {mark}"));
        assert_eq!(facts(1), [state, "damaged", mark]);
    }
    site.ok("media mark mail-0002-full offsite");
    site.exits(3, "verify mail-0002-full");
    assert_eq!(facts(2), ["damaged", "damaged", "offsite"]);
    assert_eq!(site.ok("status")["sources"][0]["exposure"]["damaged"].as_array().unwrap().len(), 2);
    site.ok("media mark mail-0002-full good");
    assert_eq!(facts(2), ["good", "sound", "onsite"]);
}

#[test]
fn a_new_medium_never_gets_the_id_of_an_erased_one() {
    let site = Site::new("", "");
    let newest_id = || -> i64 {
        let catalog = rusqlite::Connection::open(site.path("state/catalog.db")).unwrap();
        catalog.query_row("SELECT max(id) FROM media", [], |row| row.get(0)).unwrap()
    };
    site.step("backup mail");
    site.step("backup mail --type copy");
    let erased = newest_id();
    site.ok("media erase mail-0002-copy --yes");
    site.step("backup mail");
    assert!(newest_id() > erased);
}

#[test]
fn a_pool_that_cannot_restore_alone_is_a_warning_that_heal_ends_and_expire_does_not_bring_back() {
    let site = Site::new("retention = { fulls = 1 }", SECOND_POOL);
    site.step("backup mail --pool usb");
    site.step("backup mail --pool disk");
    site.ok("media mark mail-0002-full offsite");
    let newest = site.write();
    let report = site.ok("backup mail --pool usb --type incremental");
    assert!(report["warnings"][0].as_str().unwrap().contains("pool `usb` alone restores `mail` only to generation 1"));
    assert!(site.text("status").contains("pool `usb` alone"));
    site.ok("heal");
    site.ok("expire");
    assert!(!site.text("status").contains("pool `usb` alone"));
    assert_eq!(site.restored(0, "--pool usb --no-live-logs"), newest);
}

#[test]
fn a_damaged_medium_that_only_an_older_point_needs_is_a_risk_that_heal_removes() {
    let site = Site::new("log_copies = 2\nretention = { fulls = 1 }", "parity = '5%'");
    let mut states = Vec::new();
    for _ in 0..5 {
        states.push(site.step("backup mail"));
    }
    site.ok("hold 2");
    site.ok("expire");
    for set in [2, 4] {
        damage_object(&site.medium(set), "pub.db");
    }
    fs::remove_file(site.medium(1)).unwrap();
    site.exits(3, "verify");
    let risks = site.exits(3, "risk");
    let older = risks.as_array().unwrap().iter().find(|risk| risk["medium"] == "mail-0002-full").unwrap();
    assert_eq!(older["older_points"], json!([range(2, 2)]));
    assert_eq!(older["damaged"], true);
    site.ok("heal");
    site.ok("risk");
    assert_eq!(site.restored(0, "--to set:2 --without mail-0002-full --without mail-0004-full"), states[1]);
}

#[test]
fn with_all_every_promised_point_survives_any_one_death() {
    let site = Site::new("retention = { fulls = 3 }", "");
    let mut states = Vec::new();
    for kind in ["full", "full", "incremental", "full", "full"] {
        states.push(site.step(&format!("backup mail --type {kind}")));
    }
    site.ok("expire");
    site.ok("heal");
    site.ok("risk");
    site.exits(3, "risk --all");
    assert_ne!(site.exits(3, "heal --all --dry-run")["planned"], json!([]));
    site.ok("heal --all");
    site.ok("expire");
    site.ok("risk --all");
    for medium in site.ok("media list").as_array().unwrap() {
        for generation in 2..=5 {
            let flags = format!("--to gen:{generation} --without {}", medium["label"].as_str().unwrap());
            assert_eq!(site.restored(0, &flags), states[generation - 1]);
        }
    }
}

#[test]
fn with_several_pools_the_advice_to_take_a_backup_names_one() {
    let site = Site::new("", SECOND_POOL);
    assert_eq!(site.ok("status")["problems"][0]["hint"], "lastset backup mail --pool disk");
    site.ok("backup mail --pool usb");
    site.ok("media mark mail-0001-full bad");
    assert!(site.exits(1, "plan mail")["advice"].to_string().contains("lastset backup mail --pool usb"));
    let refusal = site.exits(1, "backup mail --pool disk --type incremental");
    assert_eq!(refusal["error"]["hint"], "Take a full: lastset backup mail --pool disk --type full");
}

#[test]
fn a_label_that_has_rotted_into_another_program_s_is_repaired_or_recorded() {
    for (pool, result) in [("", "damaged"), ("parity = '10%'", "repaired")] {
        let site = Site::new("", pool);
        let state = site.step("backup mail");
        edit(&site.medium(1), |bytes| {
            for byte in &mut bytes[160..3500] {
                *byte ^= 0x55;
            }
        });
        assert_eq!(site.exits(3, "verify")["media"][0]["result"], result);
        assert_eq!(site.ok("media list")[0]["state"], "damaged");
        assert_eq!(site.restored(0, ""), state);
    }
}

#[test]
fn a_medium_whose_file_holds_another_counts_as_lost_once_that_has_been_seen() {
    let site = Site::new("", "");
    let other = Site::new("", "");
    site.step("backup mail");
    other.write();
    other.step("backup mail");
    fs::copy(other.medium(1), site.medium(1)).unwrap();
    assert_eq!(site.exits(3, "verify")["media"][0]["result"], "unchecked");
    assert_eq!(site.ok("media list")[0]["state"], "lost");
    site.exits(2, "status --check");
    site.fails("backup mail --type incremental", "refused");
}

#[test]
fn advice_to_back_up_names_a_pool_where_there_are_several() {
    let home = Home::new("", SECOND_POOL);
    let site = &home.site;
    let follow_advice = |command: &str| {
        let text = site.text(command);
        let advice = text.lines().find_map(|line| line.split_once("lastset backup")).unwrap().1;
        site.ok(&format!("backup {advice}"));
    };
    follow_advice("risk");
    follow_advice("roll home");
    site.shell("rm -r state/listings");
    site.ok("backup home --type copy --pool disk");
    follow_advice("backup home --type incremental --pool usb");
    assert_eq!(site.ok("media list --pool usb").as_array().unwrap().len(), 1);
}

#[test]
fn a_file_that_holds_another_medium_counts_as_missing_once_it_has_been_met() {
    for command in ["verify", "restore mail --into never", "drill mail"] {
        let site = Site::new("", "");
        site.insert("priv", 200, 1000);
        site.step("backup mail");
        site.sql("priv", "DELETE FROM t WHERE id % 3 = 0; VACUUM");
        site.ok("roll mail");
        let newest = site.step("backup mail");
        site.shell("cd media; mv mail-0002-full.bkf ../right; cp mail-0001-full.bkf mail-0002-full.bkf");
        site.shell("truncate -s '>2M' media/mail-0002-full.bkf");
        assert_ne!(site.run(command).0, 0);
        assert!(site.exits(3, "plan mail")["unusable"][0]["reason"].as_str().unwrap().contains("holds mail-0001-full"));
        site.exits(2, "status --check");
        site.rename("right", "media/mail-0002-full.bkf");
        assert_eq!(site.restored(0, ""), newest);
    }
}

#[test]
fn advice_to_back_up_passes_over_a_pool_whose_disk_is_away() {
    let site = Site::new("", SECOND_POOL);
    site.step("backup mail --pool usb");
    site.rename("usb", "away");
    assert!(site.text("plan mail").contains("lastset backup mail --pool disk"));
}

#[test]
fn advice_names_the_config_where_it_would_not_be_found_otherwise() {
    let site = Site::new("", "");
    site.step("backup mail");
    assert!(site.text("risk --config lastset.toml").contains("lastset heal mail"));
    site.rename("lastset.toml", "other name.toml");
    let text = site.text("risk --config other~name.toml");
    let advice = &text[text.find("lastset ").unwrap()..];
    let mut shell = site.program("sh");
    shell.env("PATH", path_with_program()).current_dir("/").args(["-c", advice.lines().next().unwrap()]);
    assert!(shell.output().unwrap().status.success(), "{text}");
    site.ok("risk --config other~name.toml");
    site.shell("rm state/catalog.db*");
    assert!(site.text("sets --config other~name.toml").contains("name.toml' media scan` fills it"));
}

#[test]
fn the_advice_for_a_damaged_medium_costs_no_promised_point() {
    let home = Home::new("retention = { window = '14 days' }", "");
    let site = &home.site;
    let first = home.backup("full");
    damage_object(&site.medium(1), "listing.jsonl");
    site.exits(3, "verify");
    home.put("new", "x");
    home.backup("full");
    site.exits(3, "heal");
    let status = site.ok("status");
    let hint = status["problems"][0]["hint"].as_str().unwrap();
    assert!(hint.contains("`lastset media erase home-0001-full`") && !hint.contains("bad"), "{hint}");
    site.fails("media erase home-0001-full --yes", "promised");
    assert_eq!(home.restored(0, "--to set:1"), first);
}
