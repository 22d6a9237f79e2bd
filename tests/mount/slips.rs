//! Mistakes on the command line are refused or pointed out before they cost data.
