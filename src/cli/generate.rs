//! `crimpfs generate`: manual pages and shell completions, made from the definition of the command line.

use std::path::{Path, PathBuf};

use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};

use super::{Cli, Status};
use crate::error::{Context, Result};
use crate::text::show;

const NAME: &str = "crimpfs";
const COMPLETIONS: [(Shell, &str); 3] = [
    (Shell::Bash, "bash-completion/completions/crimpfs"),
    (Shell::Zsh, "zsh/site-functions/_crimpfs"),
    (Shell::Fish, "fish/vendor_completions.d/crimpfs.fish"),
];

/// Write the manual pages and the completions for bash, zsh and fish
#[derive(clap::Args)]
#[command(after_help = "Example:\n  crimpfs generate /usr/local/share")]
pub struct Args {
    /// Gets the layout of /usr/share: man, bash-completion, zsh and fish
    #[arg(value_name = "DIR")]
    directory: PathBuf,
}

impl Args {
    pub fn run(self) -> Result<Status> {
        for (shell, path) in COMPLETIONS {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut offered(), NAME, &mut script);
            write(&self.directory.join(path), &script)?;
        }
        let mut top = Cli::command().disable_help_subcommand(true);
        top.build();
        let nested = visible(&top).flat_map(visible);
        for command in std::iter::once(&top).chain(visible(&top)).chain(nested) {
            let name = command.get_display_name().unwrap_or(NAME);
            let page = page(command).context(format_args!("cannot render the page of {name}"))?;
            write(&self.directory.join(format!("man/man1/{name}.1")), &page)?;
        }
        Ok(Status::Done)
    }
}

fn visible(top: &Command) -> impl Iterator<Item = &Command> {
    top.get_subcommands().filter(|command| !command.is_hide_set())
}

/// The command line without its hidden subcommands, which clap_complete would offer too.
fn offered() -> Command {
    Command::new(NAME)
        .version(env!("CARGO_PKG_VERSION"))
        .subcommands(visible(&Cli::command()).cloned())
}

fn page(command: &Command) -> std::io::Result<Vec<u8>> {
    let source = format!("{NAME} {}", env!("CARGO_PKG_VERSION"));
    let man = Man::new(command.clone().after_help(None).after_long_help(None));
    let mut page = Vec::new();
    man.source(source).render(&mut page)?;
    // clap_mangen would run the lines of the examples together.
    let mut roff = Roff::new();
    if let Some(text) = command.get_after_long_help().or(command.get_after_help()) {
        roff.control("SH", ["USAGE"]).control("nf", []);
        for line in text.to_string().lines() {
            roff.text([roman(line)]);
        }
        roff.control("fi", []);
    }
    if !command.has_subcommands() {
        roff.control("SH", ["SEE ALSO"]).control("BR", [NAME, "(1)"]);
    }
    roff.to_writer(&mut page).map(|()| page)
}

fn write(path: &Path, content: &[u8]) -> Result<()> {
    path.parent()
        .map_or(Ok(()), std::fs::create_dir_all)
        .and_then(|()| std::fs::write(path, content))
        .context(format_args!("cannot write {}", show(path)))
}
