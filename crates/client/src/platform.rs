//! What a device needs of its machine: the home folder, the cache in it, and worker threads.

pub(crate) mod cache;
pub(crate) mod home;
pub(crate) mod ordered;
pub(crate) mod pipe;
pub(crate) mod tables;
