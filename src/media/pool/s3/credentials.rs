//! Finds credentials where the AWS tools do. The client crate knows the variables and the roles, but not the files.

use std::collections::BTreeMap;
use std::path::PathBuf;

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key};

use crate::config::BucketSettings;

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

fn is_true(value: &str) -> bool {
    value.eq_ignore_ascii_case("true")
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

/// Reads the file that an environment variable names, or else its default in `~/.aws`. Empty if it cannot be read.
fn read_aws_file(variable_name: &str, default_name: &str) -> String {
    let default_path = || Some(std::env::home_dir()?.join(".aws").join(default_name));
    let Some(path) = variable(variable_name).map(PathBuf::from).or_else(default_path) else { return String::new() };
    std::fs::read_to_string(path).unwrap_or_default()
}

/// The settings of a profile. The credentials file outranks the config file.
fn read_profile(name: &str) -> BTreeMap<String, String> {
    let config_header = if name == "default" { name.to_owned() } else { format!("profile {name}") };
    let mut keys = section(&read_aws_file("AWS_CONFIG_FILE", "config"), &config_header);
    keys.extend(section(&read_aws_file("AWS_SHARED_CREDENTIALS_FILE", "credentials"), name));
    keys
}

/// A profile in the config outranks the variables, and those outrank any other profile. The error says what is missing.
pub fn builder(settings: &BucketSettings) -> Result<AmazonS3Builder, String> {
    let name = settings.profile.clone().or_else(|| variable("AWS_PROFILE"));
    let mut profile = read_profile(name.as_deref().unwrap_or("default"));
    let mut builder = if settings.profile.is_some() { AmazonS3Builder::new() } else { AmazonS3Builder::from_env() };
    if builder.get_config_value(&Key::AccessKeyId).is_none() {
        for (key, name) in [
            (Key::AccessKeyId, "aws_access_key_id"),
            (Key::SecretAccessKey, "aws_secret_access_key"),
            (Key::Token, "aws_session_token"),
        ] {
            if let Some(value) = profile.remove(name) {
                builder = builder.with_config(key, value);
            }
        }
    }
    let region =
        settings.region.clone().or_else(|| builder.get_config_value(&Key::Region)).or(profile.remove("region"));
    let from_variables = || variable("AWS_ENDPOINT_URL_S3").or_else(|| builder.get_config_value(&Key::Endpoint));
    let endpoint = settings.endpoint.clone().or_else(from_variables).or(profile.remove("endpoint_url"));
    let credential_sources = [
        Key::AccessKeyId,
        Key::WebIdentityTokenFile,
        Key::ContainerCredentialsRelativeUri,
        Key::ContainerCredentialsFullUri,
    ];
    // The role of an instance is for Amazon's own S3, and must not be shown to another server.
    let may_ask_instance = name.is_none()
        && endpoint.is_none()
        && !variable("AWS_EC2_METADATA_DISABLED").is_some_and(|value| is_true(&value));
    if !may_ask_instance && credential_sources.iter().all(|key| builder.get_config_value(key).is_none()) {
        return Err(match name {
            Some(name) => format!("the profile `{name}` has no access key"),
            None => "there are no credentials".to_owned(),
        });
    }
    if let Some(region) = region {
        builder = builder.with_region(region);
    }
    let is_http = endpoint.as_ref().is_some_and(|address| address.starts_with("http://"));
    if let Some(endpoint) = endpoint {
        builder = builder.with_config(Key::S3Endpoint, endpoint);
    }
    Ok(builder.with_allow_http(is_http))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_switch_is_on_in_any_letter_case() {
        assert_eq!(["true", "True", "TRUE", "false"].map(is_true), [true, true, true, false]);
    }
}
