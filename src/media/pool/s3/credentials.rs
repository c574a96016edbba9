//! Finds credentials where the AWS tools do. The client crate knows the variables and the roles, but not the files.

use std::collections::BTreeMap;
use std::path::PathBuf;

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key};

use crate::config::BucketSettings;

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// The keys below one header of an INI file.
fn section(text: &str, header: &str) -> BTreeMap<String, String> {
    let title = |line: &str| line.strip_prefix('[').map(|rest| rest.trim_end_matches(']').trim().to_owned());
    let lines = text
        .trim_start_matches('\u{FEFF}')
        .lines()
        .map(str::trim)
        .skip_while(|line| title(line).as_deref() != Some(header));
    let pairs = lines.skip(1).take_while(|line| title(line).is_none()).filter_map(|line| line.split_once('='));
    pairs.map(|(key, value)| (key.trim().to_lowercase(), value.trim().to_owned())).collect()
}

fn profile(name: &str) -> BTreeMap<String, String> {
    let read = |named_by: &str, file: &str| {
        let path =
            variable(named_by).map(PathBuf::from).or_else(|| Some(std::env::home_dir()?.join(".aws").join(file)));
        path.and_then(|path| std::fs::read_to_string(path).ok()).unwrap_or_default()
    };
    let mut keys = section(
        &read("AWS_CONFIG_FILE", "config"),
        &if name == "default" { name.to_owned() } else { format!("profile {name}") },
    );
    keys.extend(section(&read("AWS_SHARED_CREDENTIALS_FILE", "credentials"), name));
    keys
}

/// A profile in the config outranks the variables, and those outrank any other profile. The error says what is missing.
pub fn builder(settings: &BucketSettings) -> Result<AmazonS3Builder, String> {
    let name = settings.profile.clone().or_else(|| variable("AWS_PROFILE"));
    let mut saved = profile(name.as_deref().unwrap_or("default"));
    let mut builder = if settings.profile.is_some() { AmazonS3Builder::new() } else { AmazonS3Builder::from_env() };
    if builder.get_config_value(&Key::AccessKeyId).is_none() {
        for (key, name) in [
            (Key::AccessKeyId, "aws_access_key_id"),
            (Key::SecretAccessKey, "aws_secret_access_key"),
            (Key::Token, "aws_session_token"),
        ] {
            builder = saved.remove(name).into_iter().fold(builder, |builder, value| builder.with_config(key, value));
        }
    }
    let region = settings.region.clone().or_else(|| builder.get_config_value(&Key::Region)).or(saved.remove("region"));
    let from_variables = || variable("AWS_ENDPOINT_URL_S3").or_else(|| builder.get_config_value(&Key::Endpoint));
    let endpoint = settings.endpoint.clone().or_else(from_variables).or(saved.remove("endpoint_url"));
    let ways = [
        Key::AccessKeyId,
        Key::WebIdentityTokenFile,
        Key::ContainerCredentialsRelativeUri,
        Key::ContainerCredentialsFullUri,
    ];
    // The role of an instance is for Amazon's own S3, and must not be shown to another server.
    let may_ask_instance = name.is_none()
        && endpoint.is_none()
        && variable("AWS_EC2_METADATA_DISABLED").is_none_or(|value| value != "true");
    if !may_ask_instance && ways.iter().all(|key| builder.get_config_value(key).is_none()) {
        return Err(name
            .map_or("there are no credentials".to_owned(), |name| format!("the profile `{name}` has no access key")));
    }
    builder = region.into_iter().fold(builder, AmazonS3Builder::with_region);
    let is_http = endpoint.as_ref().is_some_and(|address| address.starts_with("http://"));
    Ok(endpoint
        .into_iter()
        .fold(builder, |builder, address| builder.with_config(Key::S3Endpoint, address))
        .with_allow_http(is_http))
}
