//! Tests with no mount.
