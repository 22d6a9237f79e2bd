//! Tests of the built command, on real mounts.

mod expect;
mod harness;
mod live;
mod samples;

mod access_times;
mod admin;
mod attributes;
mod cold_profile;
mod containers;
mod content;
mod copies;
mod corpus;
mod damage;
mod full_disk;
mod handles;
mod hosts;
mod kills;
mod leaving;
mod lifecycle;
mod limits;
mod logging;
mod one_writer;
mod optimize;
mod policy;
mod posix;
mod programs;
mod protection;
mod random_access;
mod read_only;
mod rebuilt;
mod reclaim;
mod remount;
mod reports;
mod scale;
mod scheduler;
mod slips;
mod snapshots;
mod tight_hint;
mod users;
mod write_modes;

mod transfer;

mod install;
