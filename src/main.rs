//! The `crimpfs` command.

fn main() -> std::process::ExitCode {
    crimpfs::main()
}
