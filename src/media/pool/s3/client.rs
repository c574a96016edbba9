//! S3 as blocking calls. Whatever goes wrong there is an outage, and never says anything about a medium.

use std::sync::{Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use object_store::aws::{AmazonS3, AmazonS3ConfigKey};
use object_store::{ClientConfigKey, RetryConfig};
use tokio::runtime::Runtime;

use crate::config::BucketSettings;
use crate::error::{Error, Result};

#[derive(Clone)]
pub struct Client {
    store: AmazonS3,
    pub runtime: &'static Runtime,
    url: String,
    /// For how long a call is tried again.
    pub patience: Duration,
}

fn runtime() -> Result<&'static Runtime> {
    static RUNTIME: OnceLock<std::io::Result<Runtime>> = OnceLock::new();
    let made =
        RUNTIME.get_or_init(|| tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build());
    made.as_ref().map_err(|cause| Error::failed(format!("cannot start the threads for S3: {cause}")))
}

impl Client {
    pub fn connect(settings: &BucketSettings) -> Result<Self> {
        // Each has its own connections and has read the system's certificates.
        static MADE: Mutex<Vec<(BucketSettings, Client)>> = Mutex::new(Vec::new());
        let mut made = MADE.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, client)) = made.iter().find(|(known, _)| known == settings) {
            return Ok(client.clone());
        }
        // It fails only if that has been done already.
        #[allow(
            deprecated,
            reason = "its successor takes minutes to compile; ring lacks only post-quantum key exchange"
        )]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let url = settings.url();
        let failed = |cause: String| {
            Error::unavailable(format!("{url} cannot be used: {cause}"))
                .hint("Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or put them in ~/.aws/credentials.")
        };
        let limits = [(ClientConfigKey::ConnectTimeout, "5s"), (ClientConfigKey::Timeout, "5m")];
        let builder = super::credentials::builder(settings).map_err(failed)?.with_bucket_name(&settings.bucket);
        let builder = limits
            .into_iter()
            .fold(builder, |builder, (key, value)| builder.with_config(AmazonS3ConfigKey::Client(key), value));
        // The crate's own retries leave out answers that are cut short, so they are all made here.
        let builder =
            builder.with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() }).with_disable_bulk_delete(true);
        let store = builder.build().map_err(|cause| failed(cause.to_string()))?;
        let client =
            Self { store, runtime: runtime()?, url, patience: settings.retry_time.to_std().unwrap_or_default() };
        made.push((settings.clone(), client.clone()));
        Ok(client)
    }

    /// For what is not worth waiting out an outage for.
    pub fn without_retries(self) -> Self {
        Self { patience: Duration::ZERO, ..self }
    }

    /// None if there is no such thing.
    pub async fn attempt<T, F>(&self, action: &str, call: impl Fn(AmazonS3) -> F) -> Result<Option<T>>
    where
        F: Future<Output = object_store::Result<T>>,
    {
        let (mut failing_since, mut pause) = (None, Duration::from_millis(100));
        let limit = Duration::from_secs(if self.patience.is_zero() { 15 } else { 600 });
        loop {
            let (finding, may_pass) = match tokio::time::timeout(limit, call(self.store.clone())).await {
                Ok(Ok(value)) => return Ok(Some(value)),
                Ok(Err(cause @ object_store::Error::NotFound { .. }))
                    if !cause.to_string().contains("NoSuchBucket") =>
                {
                    return Ok(None);
                }
                Ok(Err(cause)) => judge(&cause),
                Err(_) => ("there is no answer".to_owned(), true),
            };
            if !may_pass || failing_since.get_or_insert_with(Instant::now).elapsed() >= self.patience {
                let hint = match may_pass {
                    true => "Check the network and the pool's endpoint, and run it again. No medium has been marked.",
                    false => {
                        "Check the pool's bucket and region, the credentials and their rights, and this machine's clock."
                    }
                };
                return Err(Error::unavailable(format!("cannot {action} in {}: {finding}", self.url)).hint(hint));
            }
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(Duration::from_secs(10)).min(self.patience);
        }
    }

    pub fn call<T, F>(&self, action: &str, call: impl Fn(AmazonS3) -> F) -> Result<Option<T>>
    where
        F: Future<Output = object_store::Result<T>>,
    {
        self.runtime.block_on(self.attempt(action, call))
    }

    pub fn missing(&self, what: &str) -> Error {
        Error::unavailable(format!("{what} is missing in {}", self.url))
            .hint("Check the pool's bucket and prefix, and the bucket's lifecycle rules.")
    }
}

/// What the server or the network said, and whether another try may go better.
fn judge(cause: &object_store::Error) -> (String, bool) {
    let text = cause.to_string();
    let element = |name: &str| {
        Some(text.split_once(&format!("<{name}>"))?.1.split_once('<')?.0.chars().take(200).collect::<String>())
    };
    let innermost = std::iter::successors(Some(cause as &dyn std::error::Error), |cause| cause.source()).last();
    let finding = match (element("Code"), element("Message")) {
        (Some(code), message) => format!("{code} ({})", message.unwrap_or_default()),
        _ => innermost.map_or(String::new(), |cause| cause.to_string().chars().take(300).collect()),
    };
    let is_refusal = (text.contains("status code: 4") || text.contains("redirect"))
        && !["RequestTimeout", "code: 408", "code: 429"].iter().any(|word| text.contains(word));
    (finding, matches!(cause, object_store::Error::Generic { .. }) && !is_refusal)
}
