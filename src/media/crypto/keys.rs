//! Encryption with age. Each part is a complete age file, which the stock tool can open. It is encrypted to the public
//! keys of its set.

use std::fmt::Display;
use std::fs::File;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use tracing::debug;

use crate::error::{Error, IoContext, Kind, Result};
use crate::key::{PublicKey, SecretKey, abbreviate};
use crate::model::{SetHead, words};

const LARGEST_KEY_FILE: u64 = 1 << 20;

/// The public keys that a set is encrypted to. There are none if the set is not encrypted.
#[derive(Clone, Default)]
pub struct Recipients(Vec<PublicKey>);

impl Recipients {
    pub fn of(head: &SetHead) -> Result<Self> {
        let parse = |key: &String| {
            PublicKey::parse(key).ok_or_else(|| Error::failed(format!("`{}` is no public key", abbreviate(key))))
        };
        head.recipients.iter().map(parse).collect::<Result<_>>().map(Self)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn encrypt(&self, plain: &[u8]) -> Result<Vec<u8>> {
        let failed = |cause: &dyn Display| Error::failed(format!("encryption failed: {cause}"));
        let recipients = self.0.iter().map(PublicKey::recipient);
        let encryptor = age::Encryptor::with_recipients(recipients).map_err(|cause| failed(&cause))?;
        let output = Vec::with_capacity(plain.len() + plain.len() / 4000 + 1024);
        let mut writer = encryptor.wrap_output(output).map_err(|cause| failed(&cause))?;
        writer.write_all(plain).map_err(|cause| failed(&cause))?;
        writer.finish().map_err(|cause| failed(&cause))
    }

    /// Returns the ciphertext in base64, so that it can be stored in JSON.
    pub fn encrypt_text(&self, plain: &str) -> Result<String> {
        Ok(STANDARD.encode(self.encrypt(plain.as_bytes())?))
    }
}

/// The secret keys that the operator has given.
#[derive(Clone, Default)]
pub struct Keyring(Vec<SecretKey>);

impl Keyring {
    pub const EMPTY: Self = Self(Vec::new());

    /// Reads key files as `age-keygen` and `lastset key new` write them.
    pub fn load(files: &[PathBuf]) -> Result<Self> {
        let mut keys = Vec::new();
        for path in files {
            keys.extend(read_key_file(path)?);
        }
        Ok(Self(keys))
    }

    /// Leaves out the files that cannot be read: a key that is locked away must not stop a backup.
    pub fn load_any(files: &[PathBuf]) -> Self {
        Self(files.iter().filter_map(|path| read_key_file(path).ok()).flatten().collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn can_decrypt(&self, head: &SetHead) -> bool {
        head.recipients.is_empty() || self.has_any_of(&head.recipients)
    }

    /// Whether the keyring has the secret key to one of these public keys.
    pub fn has_any_of(&self, recipients: &[String]) -> bool {
        self.0.iter().any(|key| recipients.contains(&key.public))
    }

    /// Fails if the keyring cannot decrypt the set, and says which key is needed.
    pub fn check(&self, head: &SetHead) -> Result<()> {
        if self.can_decrypt(head) {
            return Ok(());
        }
        let finding = if self.is_empty() { "no key was given" } else { "the key that was given is another" };
        let recipients: Vec<_> = head.recipients.iter().map(|key| abbreviate(key)).collect();
        Err(Error::failed(format!("set {} is encrypted to {}, and {finding}", head.id, words::list(&recipients)))
            .hint("Name the file with its secret key: --identity FILE. Nothing has been read or changed.")
            .kind(Kind::NeedsKey))
    }

    pub fn decrypt(&self, encrypted: &[u8]) -> Result<Vec<u8>> {
        let mut plain = Vec::with_capacity(encrypted.len());
        self.decrypt_into(encrypted, &mut plain)?;
        Ok(plain)
    }

    /// After an error, `plain` has what came before the damage.
    pub fn decrypt_into(&self, encrypted: &[u8], plain: &mut Vec<u8>) -> Result<()> {
        let broken = |cause: &dyn Display| Error::damaged(format!("a part cannot be decrypted: {cause}"));
        let decryptor = age::Decryptor::new_buffered(encrypted).map_err(|cause| broken(&cause))?;
        let mut reader = decryptor.decrypt(self.0.iter().map(SecretKey::identity)).map_err(|cause| match cause {
            age::DecryptError::NoMatchingKeys => Error::failed("a part is encrypted to a key that was not given")
                .hint("Name its file with --identity FILE."),
            cause => broken(&cause),
        })?;
        reader.read_to_end(plain).map_err(|cause| broken(&cause))?;
        Ok(())
    }

    pub fn decrypt_text(&self, text: &str) -> Result<String> {
        let malformed = || Error::damaged("a sealed text makes no sense");
        let encrypted = STANDARD.decode(text).map_err(|_| malformed())?;
        String::from_utf8(self.decrypt(&encrypted)?).map_err(|_| malformed())
    }
}

fn read_key_file(path: &Path) -> Result<Vec<SecretKey>> {
    if path.to_string_lossy().to_uppercase().contains("AGE-SECRET-KEY-") && !path.exists() {
        return Err(Error::usage("a secret key was given where the name of its file belongs")
            .hint("Put the key in a file that only you can read, and name that file."));
    }
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(LARGEST_KEY_FILE).read_to_end(&mut bytes));
    read.or_cannot("read the key file", path).map_err(|error| error.kind(Kind::Usage))?;
    debug!(path = %path.display(), "read a key file");
    // The file may have been saved by any editor, or printed and typed in again. So its encoding, its line ends and
    // the space around its lines are ignored.
    let text: String =
        bytes.iter().filter(|byte| byte.is_ascii() && **byte != 0).map(|byte| char::from(*byte)).collect();
    let lines = text.split(['\n', '\r']).map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
    let keys: Option<Vec<SecretKey>> = lines.map(SecretKey::parse).collect();
    match keys {
        Some(keys) if !keys.is_empty() => Ok(keys),
        _ => Err(Error::usage(format!("{} is not a key file", path.display())).hint(
            "It needs a line that begins AGE-SECRET-KEY-, and besides that only comments. Check it for typing errors.",
        )),
    }
}
