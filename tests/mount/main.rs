//! Tests of the built command, on real mounts.

mod harness;

mod posix;

mod transfer;

mod install;
