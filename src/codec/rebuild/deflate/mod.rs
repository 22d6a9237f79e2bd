//! Parses a deflate stream into its plain bytes and the corrections that give its bits back.
