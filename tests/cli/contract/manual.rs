//! Tests that run the commands of the docs exactly as they are printed there.

use std::fs;

use serde_json::json;

use crate::engines::conformance::ruin;
use crate::support::site::{Site, path_with_program, rows};

/// Returns the `sh` blocks of a page, from a heading on.
pub fn blocks(page: &str, heading: &str) -> Vec<String> {
    let text = fs::read_to_string(format!("{}/docs/{page}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    let (_, after_heading) = text.split_once(heading).unwrap();
    let mut scripts = Vec::new();
    for rest in after_heading.split("```sh\n").skip(1) {
        let (script, _) = rest.split_once("```").unwrap();
        scripts.push(script.to_owned());
    }
    scripts
}

/// Runs a script in bash. Returns the exit code of each command that failed, and all that the script printed.
pub fn run(site: &Site, variables: &[(&str, &str)], script: &str) -> (Vec<i32>, String) {
    let script = format!("exec 3>codes 2>&1; set -o pipefail; trap 'echo $? >&3' ERR\n{script}");
    let output = site
        .program("bash")
        .env("PATH", path_with_program())
        .envs(variables.iter().copied())
        .args(["-c", &script])
        .output()
        .unwrap();
    let codes = fs::read_to_string(site.path("codes")).unwrap().lines().map(|code| code.parse().unwrap()).collect();
    (codes, String::from_utf8_lossy(&output.stdout).into_owned())
}

#[test]
fn the_runbook_leads_from_a_bare_machine_and_a_dead_medium_to_a_safe_source() {
    let site = Site::new("log_copies = 2", "");
    let mut contents = Vec::new();
    for kind in ["full", "incremental", "full", "incremental"] {
        contents.push(site.step(&format!("backup mail --type {kind}")));
    }
    let dead = site.label(3);
    ruin(&site.medium(3));
    let config = fs::read(site.path("lastset.toml")).unwrap();
    for folder in ["state", "data"] {
        fs::remove_dir_all(site.path(folder)).unwrap();
    }
    fs::remove_file(site.path("lastset.toml")).unwrap();
    let variables = [("SOURCE", "mail"), ("MEDIA", "media"), ("DEAD", &dead), ("COPY", "copy")];
    for (step, script) in blocks("runbook.md", "# ").iter().enumerate() {
        if script.contains("--overwrite") {
            assert_eq!(site.contents("copy"), contents[3]);
            fs::write(site.path("lastset.toml"), &config).unwrap();
        }
        let (codes, text) = run(&site, &variables, script);
        // Only the scan has anything to complain of.
        let is_scan_with_damage = step == 0 && codes == [3];
        assert!(codes.is_empty() || is_scan_with_damage, "{script}\n{text}");
    }
    assert_eq!(site.contents("data"), contents[3]);
    assert_eq!(site.ok("risk"), json!([]));
}

#[test]
#[ignore = "needs sqlite3"]
fn the_application_runs_on_an_empty_database_and_loses_no_row() {
    let mut site = Site::new("", "");
    site.configure(&["priv"], "", "");
    site.sql("priv", "CREATE TABLE messages (id INTEGER PRIMARY KEY, body)");
    site.sql("priv", "INSERT INTO messages (body) VALUES ('old one'), ('old two')");
    let old = site.step("backup mail");
    let schema = site.program("sqlite3").args(["data/priv.db", ".schema"]).output().unwrap().stdout;
    fs::write(site.path("schema.sql"), schema).unwrap();
    fs::write(site.path("data/priv.db"), "wrecked").unwrap();
    let steps = blocks("drills.md", "## Running on an empty database");
    for (step, script) in steps.iter().enumerate() {
        let (codes, text) = run(&site, &[], script);
        assert_eq!(codes, [0; 0], "{script}\n{text}");
        if step + 1 < steps.len() {
            site.sql("priv", &format!("INSERT INTO messages (body) VALUES ('new {step}')"));
        }
    }
    site.ok("restore mail --into out");
    let query = "SELECT group_concat(body) FROM messages";
    let bodies = site.program("sqlite3").args(["out/priv.db", query]).output().unwrap().stdout;
    assert_eq!(bodies, b"old one,old two,new 0,new 1\n");
    assert_eq!(rows(&site.path("out/priv.db")), old["priv.db"]);
}
