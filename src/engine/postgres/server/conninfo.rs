//! Reads a connection string as libpq would: a URL or keywords, the `PG*` variables, `.pgpass`, and TLS.
//!
//! The connection string may hold a password, so it is never put in a message.

use std::fmt;
use std::net::IpAddr;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Duration;

use rustls::ClientConfig;
use tokio_postgres::Config;
use tokio_postgres::config::{Host, SslMode};

use super::tls;
use crate::error::{Error, Result};

const USUAL_PORT: u16 = 5432;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);
/// The death of the server's machine during a query is noticed only if the kernel sends keepalives.
const KEEPALIVE_IDLE: Duration = Duration::from_secs(30);
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(10);
pub const APPLICATION_NAME: &str = "lastset";

/// One host of a connection string, with all that it takes to connect to it.
pub struct Endpoint {
    pub address: Address,
    pub config: Config,
    pub tls: ClientConfig,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Address {
    /// A host name, an IP address, or the folder of a Unix socket.
    pub host: String,
    /// The value of `hostaddr`.
    pub ip: Option<IpAddr>,
    pub port: u16,
}

impl Address {
    pub fn is_socket(&self) -> bool {
        self.host.starts_with('/') && self.ip.is_none()
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, port {}", self.host, self.port)
    }
}

/// The options that the client crate does not take.
struct TlsOptions {
    mode: Option<String>,
    root: Option<String>,
    certificate: Option<String>,
    key: Option<String>,
}

impl TlsOptions {
    fn from_environment() -> Self {
        Self {
            mode: variable("PGSSLMODE"),
            root: variable("PGSSLROOTCERT"),
            certificate: variable("PGSSLCERT"),
            key: variable("PGSSLKEY"),
        }
    }

    /// Stores `name=value` if it is a TLS option, and returns whether it was one.
    fn accept(&mut self, part: &str) -> bool {
        let Some((name, value)) = part.split_once('=') else { return false };
        let option = match name {
            "sslmode" => &mut self.mode,
            "sslrootcert" => &mut self.root,
            "sslcert" => &mut self.certificate,
            "sslkey" => &mut self.key,
            _ => return false,
        };
        *option = Some(value.trim_matches('\'').replace("%2F", "/"));
        true
    }

    /// Stores the TLS options of a list, and returns the list without them.
    fn extract_from(&mut self, list: &str, separator: &str) -> String {
        let mut others = Vec::new();
        for part in list.split(separator) {
            if !self.accept(part) {
                others.push(part);
            }
        }
        others.join(separator)
    }
}

/// An environment variable, unless it is unset or empty.
fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// Takes the TLS options out of a connection string.
fn split_tls(url: &str) -> (String, TlsOptions) {
    let mut tls = TlsOptions::from_environment();
    let rest = match url.split_once('?') {
        Some((start, query)) if url.contains("://") => format!("{start}?{}", tls.extract_from(query, "&")),
        _ => tls.extract_from(url, " "),
    };
    (rest, tls)
}

fn parse(url: &str) -> Result<(Config, TlsOptions)> {
    let (rest, tls) = split_tls(url.trim());
    // The parser's error is dropped, since it may quote a part of the password.
    let config = rest.parse().map_err(|_| {
        Error::usage("the PostgreSQL url cannot be read").hint(
            "Write it like \"host=/run/postgresql port=5432 user=backup dbname=postgres\" or \
             \"postgres://backup@db.example/postgres\".",
        )
    })?;
    Ok((config, tls))
}

pub fn has_password(url: &str) -> Result<bool> {
    let (config, _) = parse(url)?;
    Ok(config.get_password().is_some())
}

/// The hosts that a connection string names, in its order.
pub fn endpoints(url: &str) -> Result<Vec<Endpoint>> {
    let (given, TlsOptions { mode, root, certificate, key }) = parse(url)?;
    let mode = mode.unwrap_or_else(|| "prefer".to_owned());
    let ssl_mode = match mode.as_str() {
        "disable" => SslMode::Disable,
        "allow" | "prefer" => SslMode::Prefer,
        "require" | "verify-ca" | "verify-full" => SslMode::Require,
        _ => {
            return Err(Error::usage(format!("sslmode `{mode}` is not known"))
                .hint("Use disable, prefer, require, verify-ca or verify-full."));
        }
    };
    let tls = tls::client_config(&mode, root.as_deref(), certificate.zip(key))?;
    let mut endpoints = Vec::new();
    for address in addresses(&given)? {
        let mut config = config_for(&given, &address);
        config.ssl_mode(if address.is_socket() { SslMode::Disable } else { ssl_mode });
        endpoints.push(Endpoint { address, config, tls: tls.clone() });
    }
    Ok(endpoints)
}

/// Writes a standby's `primary_conninfo`: the same hosts, user and TLS, with the variables filled in and no password.
pub fn conninfo(url: &str) -> Result<String> {
    let (given, tls) = parse(url)?;
    let addresses = addresses(&given)?;
    // A list is left out unless every host has a value for it.
    let list = |part: fn(&Address) -> Option<String>| {
        addresses.iter().map(part).collect::<Option<Vec<_>>>().map(|parts| parts.join(","))
    };
    let options = [
        ("host", list(|address| Some(address.host.clone()))),
        ("hostaddr", list(|address| address.ip.map(|ip| ip.to_string()))),
        ("port", list(|address| Some(address.port.to_string()))),
        ("user", user_of(&given)),
        ("target_session_attrs", (addresses.len() > 1).then(|| "primary".to_owned())),
        ("sslmode", tls.mode),
        ("sslrootcert", tls.root),
        ("sslcert", tls.certificate),
        ("sslkey", tls.key),
    ];
    let mut pairs = Vec::new();
    for (name, value) in options {
        if let Some(value) = value {
            pairs.push(format!("{name}='{}'", escaped(&value)));
        }
    }
    Ok(pairs.join(" "))
}

/// Escapes a value that goes between single quotes in a connection string.
pub fn escaped(value: &str) -> String {
    value.replace('\\', "\\\\").replace('\'', "\\'")
}

fn addresses(given: &Config) -> Result<Vec<Address>> {
    let name_of = |host: &Host| match host {
        Host::Tcp(name) => name.clone(),
        Host::Unix(path) => path.to_string_lossy().into_owned(),
    };
    let ips = given.get_hostaddrs();
    let mut hosts: Vec<String> = given.get_hosts().iter().map(name_of).collect();
    if hosts.is_empty() {
        hosts = ips.iter().map(IpAddr::to_string).collect();
    }
    if hosts.is_empty() {
        let list = variable("PGHOST").unwrap_or_else(|| "/var/run/postgresql".to_owned());
        hosts = list.split(',').map(str::to_owned).collect();
    }
    let mut ports = given.get_ports().to_vec();
    if ports.is_empty() {
        ports = variable("PGPORT").unwrap_or_default().split(',').filter_map(|port| port.parse().ok()).collect();
    }
    let ports_fit = ports.len() <= 1 || ports.len() == hosts.len();
    let ips_fit = ips.is_empty() || ips.len() == hosts.len();
    if !ports_fit || !ips_fit {
        return Err(Error::usage("the PostgreSQL url has not as many ports or addresses as hosts")
            .hint("Give one port for all hosts or one for each: \"host=db1,db2 port=5432,5433\"."));
    }
    let address = |(index, host): (usize, String)| Address {
        host,
        ip: ips.get(index).copied(),
        port: ports.get(index).or(ports.first()).copied().unwrap_or(USUAL_PORT),
    };
    Ok(hosts.into_iter().enumerate().map(address).collect())
}

fn user_of(given: &Config) -> Option<String> {
    given.get_user().map(str::to_owned).or_else(|| variable("PGUSER")).or_else(|| variable("USER"))
}

/// The client's config for one host. It has no `target_session_attrs`, since lastset itself asks each host its role.
fn config_for(given: &Config, address: &Address) -> Config {
    let mut config = Config::new();
    config.host(&address.host).port(address.port).application_name(APPLICATION_NAME);
    config.ssl_negotiation(given.get_ssl_negotiation()).channel_binding(given.get_channel_binding());
    config.connect_timeout(given.get_connect_timeout().copied().unwrap_or(CONNECT_TIMEOUT));
    config.keepalives(given.get_keepalives()).keepalives_idle(given.get_keepalives_idle().min(KEEPALIVE_IDLE));
    config.keepalives_interval(given.get_keepalives_interval().unwrap_or(KEEPALIVE_INTERVAL));
    if let Some(retries) = given.get_keepalives_retries() {
        config.keepalives_retries(retries);
    }
    if let Some(timeout) = given.get_tcp_user_timeout() {
        config.tcp_user_timeout(*timeout);
    }
    if let Some(ip) = address.ip {
        config.hostaddr(ip);
    }
    if let Some(options) = given.get_options() {
        config.options(options);
    }
    if let Some(user) = user_of(given) {
        config.user(user);
    }
    let database = given.get_dbname().map(str::to_owned).or_else(|| variable("PGDATABASE"));
    config.dbname(database.unwrap_or_else(|| "postgres".to_owned()));
    if let Some(password) = given.get_password() {
        config.password(password);
    } else if let Some(password) = stored_password(&config, address) {
        config.password(password);
    }
    config
}

/// The password from `PGPASSWORD`, or else from the password file.
fn stored_password(config: &Config, address: &Address) -> Option<String> {
    let port = address.port.to_string();
    let database = config.get_dbname().unwrap_or_default();
    let user = config.get_user().unwrap_or_default();
    let from_file = |host: &str| password_in(&password_file()?, [host, &port, database, user]);
    variable("PGPASSWORD")
        .or_else(|| from_file(&address.host))
        .or_else(|| from_file("localhost").filter(|_| address.is_socket()))
}

/// The text of a client error, for use in a message.
pub fn reason(cause: &tokio_postgres::Error) -> String {
    match (cause.as_db_error(), std::error::Error::source(cause)) {
        (Some(error), _) => error.message().to_owned(),
        (None, Some(source)) => format!("{cause}: {source}"),
        (None, None) => cause.to_string(),
    }
}

/// The text of the password file. As in libpq, a file that others can read is ignored.
fn password_file() -> Option<String> {
    let path = variable("PGPASSFILE").map(PathBuf::from).or_else(|| Some(std::env::home_dir()?.join(".pgpass")))?;
    let text = std::fs::read_to_string(&path).ok()?;
    let is_owner_only = path.metadata().is_ok_and(|file| file.mode() & 0o077 == 0);
    tracing::debug!(path = %path.display(), is_ignored = !is_owner_only, "found a password file");
    is_owner_only.then_some(text)
}

/// The password in the first line that matches `wanted`, which is host, port, database and user.
fn password_in(file: &str, wanted: [&str; 4]) -> Option<String> {
    for line in file.lines().filter(|line| !line.starts_with('#')) {
        let fields = password_fields(line);
        let is_match = fields.iter().zip(wanted).all(|(field, wanted)| field == "*" || field == wanted);
        if is_match && let Some(password) = fields.get(4) {
            return Some(password.clone());
        }
    }
    None
}

/// Splits a line of the password file at its colons. A backslash escapes the next character.
fn password_fields(line: &str) -> Vec<String> {
    let mut fields = Vec::new();
    let mut field = String::new();
    let mut characters = line.chars();
    while let Some(character) = characters.next() {
        match character {
            ':' => fields.push(std::mem::take(&mut field)),
            '\\' => field.extend(characters.next()),
            other => field.push(other),
        }
    }
    fields.push(field);
    fields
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
    fn each_host_gets_its_own_port_or_the_only_one() {
        let listed = |url: &str| Vec::from_iter(endpoints(url).unwrap().iter().map(|host| host.address.to_string()));
        assert_eq!(listed("host=a,b port=7"), ["a, port 7", "b, port 7"]);
        assert_eq!(listed("postgres://a:7,b:8/x"), ["a, port 7", "b, port 8"]);
        assert!(endpoints("host=a,b,c port=7,8").is_err());
    }

    #[test]
    fn a_standby_gets_all_hosts_and_no_password() {
        let expected = "host='a,b' port='7,8' user='o\\'neil' target_session_attrs='primary' sslmode='require'";
        assert_eq!(conninfo("postgres://o%27neil:secret@a:7,b:8/x?sslmode=require").unwrap(), expected);
    }

    #[test]
    fn tls_options_are_taken_out_of_either_form() {
        for url in [
            "host=db sslmode=verify-full sslrootcert=/ca.pem port=7",
            "postgres://db:7/x?sslrootcert=%2Fca.pem&sslmode=verify-full",
        ] {
            let (config, tls) = parse(url).unwrap();
            assert_eq!(config.get_ports(), [7]);
            assert_eq!(tls.mode.as_deref(), Some("verify-full"));
            assert_eq!(tls.root.as_deref(), Some("/ca.pem"));
        }
    }
}
