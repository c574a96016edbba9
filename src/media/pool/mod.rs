//! Where media are kept. A pool is a tape drive, or one of the stores of files behind [`FileStore`].
//!
//! A new kind of store is a module here, its settings in `config`, and one arm in [`Backend::of`].

mod backend;
mod disk;
mod file_store;
mod medium_file;
pub mod pools;
pub mod s3;
mod sizes;
pub mod tape;

pub use backend::{Backend, local_stores, tape_pool_of};
pub use file_store::{FileStore, ListedFile, StoreProperties, file_name};
pub use medium_file::MediumFile;
pub use sizes::{FileLookup, SizeCache};
