//! The commands of the docs, run as they stand there.

use std::fs;

use crate::engines::conformance::ruin;
use crate::support::site::{Site, path_with_program, rows};

/// The `sh` blocks of a page, from a heading on.
pub fn blocks(page: &str, heading: &str) -> Vec<String> {
    let text = fs::read_to_string(format!("{}/docs/{page}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    text.split_once(heading)
        .unwrap()
        .1
        .split("```sh\n")
        .skip(1)
        .map(|rest| rest.split_once("```").unwrap().0.to_owned())
        .collect()
}

/// Returns the exit code of each line of the script, and all that it printed.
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
    let contents =
        ["full", "incremental", "full", "incremental"].map(|kind| site.step(&format!("backup mail --type {kind}")));
    let dead = site.label(3);
    ruin(&site.medium(3));
    let config = fs::read(site.path("lastset.toml")).unwrap();
    let _ = (
        ["state", "data"].map(|folder| fs::remove_dir_all(site.path(folder))),
        fs::remove_file(site.path("lastset.toml")),
    );
    let variables = [("SOURCE", "mail"), ("MEDIA", "media"), ("DEAD", &dead), ("COPY", "copy")];
    for (step, script) in blocks("runbook.md", "# ").iter().enumerate() {
        if script.contains("--overwrite") {
            assert_eq!(site.contents("copy"), contents[3]);
            fs::write(site.path("lastset.toml"), &config).unwrap();
        }
        let (codes, text) = run(&site, &variables, script);
        // Only the scan has anything to complain of.
        assert!(codes.is_empty() || step == 0 && codes == [3], "{script}\n{text}");
    }
    assert_eq!((site.contents("data"), site.ok("risk")), (contents[3].clone(), serde_json::json!([])));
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
    fs::write(site.path("schema.sql"), schema).and_then(|()| fs::write(site.path("data/priv.db"), "wrecked")).unwrap();
    let steps = blocks("drills.md", "## Running on an empty database");
    for (step, script) in steps.iter().enumerate() {
        let (codes, text) = run(&site, &[], script);
        assert_eq!(codes, [0; 0], "{script}\n{text}");
        if step + 1 < steps.len() {
            site.sql("priv", &format!("INSERT INTO messages (body) VALUES ('new {step}')"));
        }
    }
    site.ok("restore mail --into out");
    let bodies = site
        .program("sqlite3")
        .args(["out/priv.db", "SELECT group_concat(body) FROM messages"])
        .output()
        .unwrap()
        .stdout;
    assert_eq!(
        (&bodies[..], &rows(&site.path("out/priv.db"))),
        (&b"old one,old two,new 0,new 1\n"[..], &old["priv.db"])
    );
}
