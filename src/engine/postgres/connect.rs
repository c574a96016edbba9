//! Connects as libpq would: a URL or keywords, the `PG*` variables, `.pgpass`, and TLS.
//!
//! The connection string may hold a password, so it is never put in a message.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Duration;

use postgres::config::{Host, SslMode};
use postgres::{Client, Config};

use super::tls;
use crate::error::{Error, Result};

/// The options that the client crate does not take, with the variables that stand in for them.
const TLS_OPTIONS: [(&str, &str); 4] =
    [("sslmode", "PGSSLMODE"), ("sslrootcert", "PGSSLROOTCERT"), ("sslcert", "PGSSLCERT"), ("sslkey", "PGSSLKEY")];

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// Takes the TLS options out of a connection string.
fn split_tls(url: &str) -> (String, [Option<String>; 4]) {
    let mut values = TLS_OPTIONS.map(|(_, name)| variable(name));
    let mut is_other = |part: &&str| {
        let own = part
            .split_once('=')
            .and_then(|(key, value)| Some((TLS_OPTIONS.iter().position(|(name, _)| *name == key)?, value)));
        own.map(|(index, value)| values[index] = Some(value.trim_matches('\'').replace("%2F", "/"))).is_none()
    };
    let rest = match url.split_once('?') {
        Some((start, query)) if url.contains("://") => {
            format!("{start}?{}", query.split('&').filter(&mut is_other).collect::<Vec<_>>().join("&"))
        }
        _ => url.split(' ').filter(&mut is_other).collect::<Vec<_>>().join(" "),
    };
    (rest, values)
}

fn parse(url: &str) -> Result<(Config, [Option<String>; 4])> {
    let (rest, tls) = split_tls(url.trim());
    let config = rest.parse().map_err(|_| {
        Error::usage("the PostgreSQL url cannot be read")
            .hint("Write it like \"host=/run/postgresql port=5432 user=backup dbname=postgres\" or \"postgres://backup@db.example/postgres\".")
    })?;
    Ok((config, tls))
}

pub fn has_password(url: &str) -> Result<bool> {
    parse(url).map(|(config, _)| config.get_password().is_some())
}

pub fn connect(url: &str) -> Result<Client> {
    let (mut config, [mode, root, certificate, key]) = parse(url)?;
    if config.get_hosts().is_empty() && config.get_hostaddrs().is_empty() {
        config.host(&variable("PGHOST").unwrap_or_else(|| "/var/run/postgresql".to_owned()));
    }
    if let Some(port) = variable("PGPORT").and_then(|port| port.parse().ok()).filter(|_| config.get_ports().is_empty())
    {
        config.port(port);
    }
    if let Some(user) = variable("PGUSER").or_else(|| variable("USER")).filter(|_| config.get_user().is_none()) {
        config.user(&user);
    }
    if config.get_dbname().is_none() {
        config.dbname(&variable("PGDATABASE").unwrap_or_else(|| "postgres".to_owned()));
    }
    let (host, is_socket) = match config.get_hosts().first() {
        Some(Host::Tcp(name)) => (name.clone(), false),
        Some(Host::Unix(path)) => (path.to_string_lossy().into_owned(), true),
        None => (String::new(), false),
    };
    let port = config.get_ports().first().copied().unwrap_or(5432).to_string();
    if config.get_password().is_none() {
        let (database, user) = (config.get_dbname().unwrap_or_default(), config.get_user().unwrap_or_default());
        let from_file = |host: &str| password_in(&password_file()?, [host, &port, database, user]);
        if let Some(password) =
            variable("PGPASSWORD").or_else(|| from_file(&host)).or_else(|| from_file("localhost").filter(|_| is_socket))
        {
            config.password(password);
        }
    }
    if config.get_connect_timeout().is_none() {
        config.connect_timeout(Duration::from_secs(30));
    }
    let mode = mode.unwrap_or_else(|| "prefer".to_owned());
    config.application_name("lastset").ssl_mode(match mode.as_str() {
        "disable" => SslMode::Disable,
        "allow" | "prefer" => SslMode::Prefer,
        "require" | "verify-ca" | "verify-full" => SslMode::Require,
        _ => {
            return Err(Error::usage(format!("sslmode `{mode}` is not known"))
                .hint("Use disable, prefer, require, verify-ca or verify-full."));
        }
    });
    if is_socket {
        config.ssl_mode(SslMode::Disable);
    }
    config.connect(tls::connector(&mode, root.as_deref(), certificate.zip(key))?).map_err(|cause| {
        Error::failed(format!("cannot connect to PostgreSQL at {host}, port {port}: {}", reason(&cause)))
            .hint("Check that it runs, the source's url, and pg_hba.conf. A password comes from PGPASSWORD or ~/.pgpass (mode 0600).")
    })
}

pub fn reason(cause: &postgres::Error) -> String {
    match (cause.as_db_error(), std::error::Error::source(cause)) {
        (Some(error), _) => error.message().to_owned(),
        (None, Some(source)) => format!("{cause}: {source}"),
        (None, None) => cause.to_string(),
    }
}

/// Like libpq, it ignores a file that others can read.
fn password_file() -> Option<String> {
    let path = variable("PGPASSFILE").map(PathBuf::from).or_else(|| Some(std::env::home_dir()?.join(".pgpass")))?;
    std::fs::read_to_string(&path).ok().filter(|_| path.metadata().is_ok_and(|file| file.mode() & 0o077 == 0))
}

/// `wanted` is host, port, database and user.
fn password_in(file: &str, wanted: [&str; 4]) -> Option<String> {
    file.lines().filter(|line| !line.starts_with('#')).find_map(|line| {
        let (mut fields, mut characters) = (vec![String::new()], line.chars());
        while let Some(character) = characters.next() {
            match character {
                ':' => fields.push(String::new()),
                '\\' => fields.last_mut()?.extend(characters.next()),
                other => fields.last_mut()?.push(other),
            }
        }
        fields
            .get(4)
            .cloned()
            .filter(|_| fields.iter().zip(wanted).all(|(field, wanted)| field == "*" || field == wanted))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_matching_password_is_taken() {
        let file = "# note\nother:*:*:*:no\ndb:5432:*:backup:a\\:b\\\\c\n*:*:*:*:last";
        assert_eq!(password_in(file, ["db", "5432", "postgres", "backup"]).unwrap(), "a:b\\c");
        assert_eq!(password_in(file, ["db", "1", "postgres", "backup"]).unwrap(), "last");
    }

    #[test]
    fn tls_options_are_taken_out_of_either_form() {
        for url in [
            "host=db sslmode=verify-full sslrootcert=/ca.pem port=7",
            "postgres://db:7/x?sslrootcert=%2Fca.pem&sslmode=verify-full",
        ] {
            let (config, [mode, root, ..]) = parse(url).unwrap();
            assert_eq!(
                (config.get_ports(), mode.as_deref(), root.as_deref()),
                (&[7][..], Some("verify-full"), Some("/ca.pem"))
            );
        }
    }
}
