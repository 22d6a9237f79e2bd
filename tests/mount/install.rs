//! Packages, fstab, units and unprivileged use.
