//! A store has one writer, through whatever path it is reached.
