//! Tests of `expire` and `hold`: which sets the retention rules and holds keep, and which ones expire.

use std::fs;

use serde_json::{Value, json};

use super::verify_heal_copy::SECOND_POOL;
use crate::engines::conformance::{Subject, storage_group};
use crate::support::cluster::Cluster;
use crate::support::site::{Contents, Site, damage_object};
use crate::support::tree::Home;

/// Takes this many fulls to pool `disk`, with a change before each, and returns the contents at each.
pub fn fulls(site: &Site, count: usize) -> Vec<Contents> {
    let mut states = Vec::new();
    for _ in 0..count {
        states.push(site.step("backup mail --pool disk"));
    }
    states
}

fn reason(report: &Value, set: usize) -> &str {
    report["sets"][set - 1]["reason"].as_str().unwrap()
}

#[test]
fn a_dry_run_says_why_and_a_real_one_deletes_just_that() {
    let site = Site::new("retention = { fulls = 2 }", "");
    let states = fulls(&site, 4);
    let dry = site.ok("expire --dry-run");
    assert!(reason(&dry, 1).contains("no rule"), "{dry:#}");
    assert!(reason(&dry, 3).contains("last 2 sound fulls"), "{dry:#}");
    assert_eq!(dry["expired"], json!([1, 2]));
    assert_eq!(site.files("media").len(), 4);
    assert_eq!(site.ok("expire")["deleted"], dry["deleted"]);
    assert_eq!(site.files("media").len(), 2);
    assert_eq!(site.ok("sets")[0]["state"], "expired");
    assert_eq!(site.restored(0, "--to set:3"), states[2]);
    site.exits(1, "plan mail --to gen:1");
    assert_eq!(site.step("backup mail --type incremental"), site.restored(0, ""));
}

#[test]
fn nothing_expires_without_a_retention_and_a_pool_s_own_touches_no_other() {
    let site = Site::new("", &format!("retention = {{ fulls = 1 }}\n{SECOND_POOL}"));
    site.step("backup mail --pool usb");
    site.step("backup mail --pool usb");
    assert_eq!(site.ok("expire")["expired"], json!([]));
    fulls(&site, 3);
    site.ok("expire");
    assert_eq!(site.files("usb").len(), 2);
    let restored = site.restored(0, "");
    assert_eq!(site.ok("sets")[0]["state"], "complete");
    assert_eq!(restored, site.contents("data"));
}

#[test]
fn a_damaged_full_is_no_keeper() {
    let site = Site::new("retention = { fulls = 2 }", "");
    let states = fulls(&site, 4);
    damage_object(&site.medium(4), "pub.db");
    site.exits(3, "verify");
    assert_eq!(site.ok("expire")["expired"], json!([1]));
    assert_eq!(site.restored(0, ""), states[3]);
}

#[test]
fn expiry_keeps_the_full_that_stands_in_for_a_dead_one() {
    let site = Site::new("log_copies = 2\nretention = { fulls = 1 }", "");
    let states = fulls(&site, 4);
    site.ok("risk");
    let report = site.ok("expire");
    assert_eq!(report["expired"], json!([1, 2]), "{report:#}");
    assert!(reason(&report, 3).contains("should die"), "{report:#}");
    site.ok("risk");
    assert_eq!(site.restored(0, &format!("--without {}", site.label(4))), states[3]);
}

#[test]
#[ignore = "needs faketime"]
fn a_window_keeps_the_base_before_it_and_periods_keep_one_point_each() {
    let site = Site::new("retention = { window = '10 days', yearly = 2 }", "");
    let mut states = Vec::new();
    for (day, kind) in [
        ("2025-11-01", "full"),
        ("2025-12-20", "full"),
        ("2026-01-05", "full"),
        ("2026-02-01", "full"),
        ("2026-02-10", "incremental"),
        ("2026-02-18", "incremental"),
        ("2026-02-20", "full"),
    ] {
        states.push(site.write());
        site.on(&format!("{day} 12:00:00"), 0, &format!("backup mail --type {kind}"));
    }
    let report = site.on("2026-02-22 12:00:00", 0, "expire");
    assert_eq!(report["expired"], json!([1, 3]), "{report:#}");
    assert!(reason(&report, 2).contains("yearly"), "{report:#}");
    assert_eq!(site.restored(0, "--to 2026-02-12~12:00"), states[4]);
    assert_eq!(site.restored(0, "--to set:2"), states[1]);
}

#[test]
fn no_command_gets_past_a_hold_even_without_the_catalog() {
    let site = Site::new("retention = { fulls = 1 }", "");
    site.step("backup mail");
    let held = site.step("backup mail --type incremental");
    fulls(&site, 2);
    site.ok("hold 2 --reason audit");
    assert_eq!(site.ok("expire")["expired"], json!([3]));
    let labels = [site.label(1), site.label(2)];
    for _ in 0..2 {
        for label in &labels {
            site.fails(&format!("media erase {label} --yes --accept-data-loss"), "on hold");
        }
        assert_eq!(site.ok("expire")["expired"], json!([]));
        assert_eq!(site.restored(0, "--to set:2"), held);
        fs::remove_file(site.path("state/catalog.db")).unwrap();
        site.ok("media scan");
    }
    site.ok("hold 2 --release");
    assert_eq!(site.ok("expire")["expired"], json!([1, 2]));
}

#[test]
fn a_tree_goes_on_after_its_old_sets_have_expired() {
    let home = Home::new("retention = { fulls = 1 }", "");
    for (number, kind) in ["full", "incremental", "full", "incremental"].iter().enumerate() {
        home.put(&format!("file-{number}"), kind);
        home.backup(kind);
    }
    assert_eq!(home.site.ok("expire")["expired"], json!([1, 2]));
    home.put("later", "still");
    assert_eq!(home.backup("incremental"), home.restored(0, ""));
    assert_eq!(home.site.ok("find file-0")[0]["sets"], json!([3]));
}

#[test]
#[ignore = "needs faketime"]
fn a_disk_that_is_away_for_one_expiry_costs_no_set() {
    let site = Site::new("retention = { daily = 2, monthly = 12 }", "");
    let mut states = Vec::new();
    for month in 1..=4 {
        states.push(site.write());
        site.on(&format!("2027-0{month}-01 02:00:00"), 0, "backup mail");
    }
    fs::rename(site.path("media"), site.path("unplugged")).unwrap();
    assert_eq!(site.on("2027-04-02 04:00:00", 0, "expire")["expired"], json!([]));
    fs::rename(site.path("unplugged"), site.path("media")).unwrap();
    assert_eq!(site.on("2027-04-03 04:00:00", 0, "expire")["deleted"], json!([]));
    for (set, state) in (1..).zip(&states) {
        assert_eq!(&site.restored(0, &format!("--to set:{set}")), state);
    }
}

#[test]
#[ignore = "needs faketime"]
fn the_only_backup_of_a_year_stays_after_parity_has_repaired_it() {
    let site = Site::new("retention = { yearly = 3 }", "parity = '5%'");
    let mut states = Vec::new();
    for year in 2023..=2026 {
        states.push(site.write());
        site.on(&format!("{year}-06-01 02:00:00"), 0, "backup mail");
    }
    damage_object(&site.medium(2), "pub.db");
    assert_eq!(site.exits(3, "verify")["media"][1]["result"], "repaired");
    // The damaged year no longer counts, so the one before it stays as well.
    assert_eq!(site.ok("expire")["expired"], json!([]));
    assert_eq!(site.restored(0, "--to set:2"), states[1]);
}

#[test]
fn a_damaged_spare_stays() {
    let site = Site::new("log_copies = 2\nretention = { fulls = 1 }", "parity = '5%'");
    let states = fulls(&site, 3);
    damage_object(&site.medium(2), "pub.db");
    site.exits(3, "verify");
    site.ok("expire");
    assert_eq!(site.restored(0, &format!("--without {}", site.label(3))), states[2]);
}

/// Takes a full on each of these days, and returns the contents.
fn fulls_on(site: &Site, days: &[&str]) -> Vec<Contents> {
    let mut states = Vec::new();
    for day in days {
        states.push(site.write());
        site.on(&format!("{day} 02:00:00"), 0, "backup mail");
    }
    states
}

#[test]
#[ignore = "needs faketime"]
fn a_clock_that_leaps_ahead_costs_no_point_of_a_window_or_a_period() {
    for rules in ["window = '60 hours'", "daily = 4", "yearly = 2"] {
        let site = Site::new(&format!("retention = {{ {rules} }}"), "");
        let states = fulls_on(&site, &["2025-12-29", "2025-12-30", "2025-12-31", "2026-01-01", "2026-01-02"]);
        let with_right_clock = site.on("2026-01-02 03:00:00", 0, "expire --dry-run")["expired"].clone();
        assert_eq!(site.on("2036-01-02 03:00:00", 0, "expire --dry-run")["expired"], with_right_clock, "{rules}");
        fulls_on(&site, &["2036-01-02"]);
        let report = site.on("2036-01-02 03:00:00", 0, "expire");
        assert!(report["warnings"][0].as_str().unwrap().contains("--trust-clock"), "{report:#}");
        site.on("2026-01-02 04:00:00", 0, "expire");
        assert_eq!(site.restored(0, "--to set:3"), states[2], "{rules}");
    }
}

#[test]
#[ignore = "needs faketime"]
fn a_backup_under_a_clock_that_is_behind_stays_as_long_as_its_neighbours() {
    for rules in ["window = '3 days'", "daily = 3", "fulls = 3"] {
        let site = Site::new(&format!("retention = {{ {rules} }}"), "");
        let states = fulls_on(&site, &["2026-03-01", "2026-03-02", "2026-03-03", "2000-01-01", "2026-03-05"]);
        site.on("2026-03-05 03:00:00", 0, "expire");
        assert_eq!(site.restored(0, "--to set:4"), states[3], "{rules}");
    }
}

#[test]
#[ignore = "needs faketime"]
fn the_operator_can_vouch_for_a_long_pause() {
    let site = Site::new("retention = { window = '3 days' }", "");
    fulls_on(&site, &["2026-03-01", "2026-03-02", "2026-03-03", "2026-06-01"]);
    let deleted_by = |command: &str| site.on("2026-06-01 03:00:00", 0, command)["deleted"].clone();
    assert_eq!(deleted_by("expire"), json!([]));
    let old = json!(["mail-0001-full", "mail-0002-full"]);
    assert_eq!(deleted_by("expire --trust-clock --dry-run"), old);
    assert_eq!(deleted_by("expire --trust-clock"), old);
}

#[test]
fn a_bare_m_is_refused_and_the_policy_is_printed_as_it_was_read() {
    let site = Site::new("retention = { window = '6 months', yearly = 1 }", "");
    assert!(site.text("expire").contains("Source mail keeps every point of the last 180 d and 1 yearly point."));
    let mut before = "6 months";
    for span in ["6M", "6 m", "1y6m"] {
        site.edit_config(before, span);
        before = span;
        site.step("backup mail");
        for command in ["expire", "expire --dry-run", "init"] {
            assert!(site.exits(2, command)["error"]["message"].as_str().unwrap().contains("minutes or months"));
        }
        assert!(site.text("status").contains("nothing can expire"));
    }
}

#[test]
fn a_point_that_has_expired_is_not_called_a_gap() {
    let site = Site::new("retention = { fulls = 1, grace = '1 day' }", "");
    fulls(&site, 4);
    site.ok("hold 1");
    site.ok("expire");
    for command in ["plan mail --to gen:3", "restore mail --to gen:3 --into never"] {
        let text = site.text(command);
        assert!(text.contains("sets 2 and 3 have expired") && text.contains("expire --undo mail"), "{text}");
        assert!(!text.contains("Gap") && !text.contains("take a full"), "{text}");
    }
    site.ok("expire --no-grace");
    let plan = site.exits(3, "plan mail --to gen:2");
    assert_eq!(plan["given_up"]["recoverable"], json!([]));
    assert_eq!(plan["gaps"][0]["expired"], true);

    // A dead medium is still a gap.
    site.ok("media mark mail-0004-full bad");
    assert!(site.text("plan mail").contains("Gap: generations 2-4"));
}

#[test]
fn what_a_pool_has_promised_stays_while_its_only_full_is_away_or_under_a_former_name() {
    for is_renamed in [false, true] {
        let site = Site::new("retention = { fulls = 1 }", &format!("retention = {{ fulls = 1 }}\n{SECOND_POOL}"));
        site.step("backup mail --pool disk");
        let second = site.step("backup mail --pool usb");
        site.step("backup mail --pool usb");
        if is_renamed {
            site.edit_config("pools.disk", "pools.renamed");
        } else {
            site.rename("media", "away");
        }
        site.ok("expire");
        assert_eq!(site.restored(0, "--to gen:2"), second);
    }
}

#[test]
fn a_set_that_has_lost_a_volume_is_not_taken_for_a_sound_one() {
    let site = Site::new("retention = { fulls = 1 }", "volume_size = '32 KiB'");
    site.insert("priv", 80, 1000);
    fulls(&site, 4);
    site.ok("media erase mail-0001-full --yes");
    let report = site.ok("expire --dry-run");
    assert!(reason(&report, 1).contains("damaged or missing"), "{report:#}");
    assert!(reason(&report, 2).contains("no rule"), "{report:#}");
}

#[test]
fn copies_that_are_damaged_in_different_parts_stay_or_go_together() {
    let site = Site::new("", &format!("{SECOND_POOL}\nretention = {{ fulls = 1 }}"));
    site.insert("priv", 1100, 4000);
    let first = site.step("backup mail --pool disk");
    site.ok("media copy --set 1 --pool usb");
    damage_object(&site.medium(1), "priv.db.zst.000001");
    damage_object(&site.path("usb").join(&site.files("usb")[0]), "priv.db.zst.000002");
    site.exits(3, "verify");
    site.step("backup mail --pool usb");
    let report = site.ok("expire");
    assert!(reason(&report, 2).contains("parts that are damaged in set 1"), "{report:#}");
    assert_eq!(site.restored(0, "--to set:1"), first);
    site.edit_config("[pools.disk]", "retention = { fulls = 1 }\n[pools.disk]");
    assert_eq!(site.ok("expire")["expired"], json!([1, 2]));
}

#[test]
fn nothing_goes_while_the_catalog_does_not_know_what_a_held_set_builds_on() {
    let away = "mail-0002-incremental.bkf";
    for held in [2, 3] {
        let site = Site::new("retention = { fulls = 1 }", "");
        let mut states = Vec::new();
        for kind in ["full", "incremental", "incremental", "full"] {
            states.push(site.step(&format!("backup mail -t {kind}")));
        }
        site.ok(&format!("hold {held}"));
        site.rename(&format!("media/{away}"), away);
        site.ok("media scan --rebuild");
        assert!(site.exits(3, "expire")["problems"][0].as_str().unwrap().contains("is on hold"));
        site.fails("media erase mail-0001-full --yes --accept-data-loss", "is on hold");
        assert!(site.text("status").contains("is on hold"));
        site.rename(away, &format!("media/{away}"));
        site.ok("media scan");
        site.ok("expire");
        assert_eq!(site.restored(0, &format!("--to set:{held}")), states[held - 1]);
    }
}

#[test]
fn status_warns_of_a_held_set_that_cannot_be_restored() {
    let site = Site::new("", "");
    fulls(&site, 2);
    site.ok("heal");
    site.ok("hold 1");
    site.ok("status --check");
    site.rename("media/mail-0001-full.bkf", "away");
    assert_eq!(site.exits(1, "status --check")["problems"][0]["hint"], "lastset plan mail --to set:1");
}

#[test]
fn nothing_goes_while_a_rebuilt_catalog_has_not_seen_a_pool() {
    for is_gone_for_good in [false, true] {
        let site = Site::new("retention = { fulls = 1 }", &format!("{SECOND_POOL}\nretention = {{ monthly = 9 }}"));
        fulls(&site, 1);
        let promised = site.step("backup mail --type incremental --pool usb");
        fulls(&site, 1);
        site.rename("usb", "away");
        site.exits(3, "media scan --rebuild");
        assert!(site.exits(3, "expire")["problems"][0].as_str().unwrap().contains("no medium of pool `usb`"));
        site.fails("media erase mail-0001-full --yes", "no medium of pool `usb`");
        assert!(site.text("status").contains("lastset media scan --pool usb"));
        if is_gone_for_good {
            assert_eq!(site.ok("expire --forget-missing")["deleted"], json!(["mail-0001-full"]));
            continue;
        }
        site.rename("away", "usb");
        site.ok("media scan --pool usb");
        site.rename("usb", "away");
        assert_eq!(site.ok("expire")["expired"], json!([]));
        site.rename("away", "usb");
        assert_eq!(site.restored(0, "--to set:2"), promised);
    }
}

#[test]
#[ignore = "needs faketime"]
fn a_dry_run_that_trusts_the_clock_counts_the_time_since_the_last_backup() {
    let site = Site::new("retention = { window = '3 days' }", "");
    fulls_on(&site, &["2026-03-01", "2026-03-02", "2026-03-03"]);
    let expired_by = |command: &str| site.on("2026-06-01 03:00:00", 0, command)["expired"].clone();
    assert_eq!(expired_by("expire --dry-run"), json!([]));
    assert_eq!(expired_by("expire --dry-run --trust-clock"), json!([1, 2]));
}

#[test]
fn a_set_that_is_under_no_retention_keeps_its_base_from_expiring() {
    let site = Site::new("", &format!("retention = {{ fulls = 1 }}\n{SECOND_POOL}"));
    fulls(&site, 2);
    let kept = site.step("backup mail --type incremental --pool usb");
    fulls(&site, 1);
    assert_eq!(site.ok("expire")["expired"], json!([1]));
    assert_eq!(site.restored(0, "--to set:3"), kept);
}

#[test]
fn an_empty_folder_is_not_taken_for_a_pool_that_a_rebuild_has_seen() {
    let site = Site::new("retention = { fulls = 1 }", SECOND_POOL);
    fulls(&site, 2);
    site.ok("media scan --rebuild");
    // A backup does not make the pool count as seen either, since it may have gone into an empty mount point.
    site.step("backup mail --pool usb");
    assert_eq!(site.exits(3, "expire")["expired"], json!([]));
    assert_eq!(site.ok("expire --forget-missing --dry-run")["expired"], json!([1, 2]));
    site.ok("media scan --pool usb");
    assert_eq!(site.ok("expire")["expired"], json!([1, 2]));
}

#[test]
fn of_two_holds_with_one_number_neither_is_released_by_guess() {
    let site = Site::new("", "");
    for _ in 0..2 {
        site.shell("rm -f state/catalog.db* media/*");
        site.step("backup mail");
        site.ok("hold 1");
    }
    site.fails("hold 1 --release", "2 holds");
    assert_eq!(site.ok("hold").as_array().unwrap().len(), 2);
}

/// Checks that `status` warns of held sets only once their media are gone.
fn holds_raise_no_alarm(mut subject: impl Subject) {
    let name = subject.source();
    for kind in ["full", "incremental"] {
        subject.change();
        subject.site().ok(&format!("backup {name} --type {kind}"));
    }
    let site = subject.site();
    site.ok("hold 1");
    site.ok("hold 2");
    assert!(!site.text("status").contains("on hold"));
    site.rename("media", "away");
    assert_eq!(site.text("status").matches("is on hold, and cannot be restored").count(), 2);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_held_set_of_any_engine_is_traced_to_its_base() {
    holds_raise_no_alarm(Home::new("", ""));
    holds_raise_no_alarm(storage_group());
    holds_raise_no_alarm(Cluster::new(""));
}

#[test]
#[ignore = "needs faketime"]
fn a_window_keeps_the_point_at_its_start_when_the_next_backup_was_killed() {
    let home = Home::new("retention = { window = '60 hours' }", "");
    let site = &home.site;
    let first = home.backup("full");
    home.put("new", "file");
    // The killed backup has taken a generation number, which no set will ever have.
    site.stopped_at("backup home", "listings/home/head.new").kill();
    site.rename("state/listings/home/head.new", "state/listings/home/head");
    for day in 1..=3 {
        site.later(day, 0, "backup home");
    }
    assert_eq!(site.later(3, 0, "expire")["expired"], json!([]));
    assert_eq!(home.restored(0, "--to set:1"), first);
}

#[test]
#[ignore = "needs faketime"]
fn trust_in_the_clock_is_not_advised_where_it_would_free_nothing() {
    let site = Site::new("retention = { fulls = 1 }", "");
    for day in ["2035-03-01", "2025-03-01"] {
        site.write();
        site.on(day, 0, "backup mail");
    }
    let warnings = site.on("2025-03-02", 0, "expire")["warnings"].to_string();
    assert!(warnings.contains("out of order") && !warnings.contains("--trust-clock"), "{warnings}");
}

#[test]
#[ignore = "needs faketime"]
fn trust_in_the_clock_is_advised_where_it_frees_only_a_spare_full() {
    let site = Site::new("log_copies = 2\nretention = { window = '2 days' }", "");
    for day in ["01-02", "01-03", "01-04", "01-05", "02-01", "02-02"] {
        site.write();
        site.on(&format!("2025-{day} 02:00"), 0, "backup mail");
    }
    assert!(site.on("2025-02-02 02:10", 0, "expire")["warnings"].to_string().contains("--trust-clock"));
    assert_ne!(site.on("2025-02-02 02:20", 0, "expire --trust-clock")["expired"], json!([]));
}
