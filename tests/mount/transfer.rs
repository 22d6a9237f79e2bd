//! `import`, `extract`, `estimate`, `analyze` and `codecs`.
