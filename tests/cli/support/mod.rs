//! Helpers that set up what the tests need: installations, trees, servers and storage groups.

pub mod cluster;
pub mod follower;
pub mod replicas;
pub mod s3_server;
pub mod site;
pub mod storage_group;
pub mod tree;
