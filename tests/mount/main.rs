//! Tests of the built command, on real mounts.

mod expect;
mod harness;
mod live;
mod samples;

mod admin;
mod attributes;
mod content;
mod corpus;
mod damage;
mod full_disk;
mod kills;
mod lifecycle;
mod limits;
mod optimize;
mod policy;
mod posix;
mod programs;
mod read_only;
mod reclaim;
mod reports;
mod scale;
mod users;

mod transfer;

mod install;
