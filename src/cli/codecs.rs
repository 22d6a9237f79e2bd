//! `crimpfs codecs`.

use super::Status;
use super::output::{self, say};
use crate::codec::{Codec, Role, registry};
use crate::error::Result;

/// List the codecs and filters, their parameters, and what each is good for
#[derive(clap::Args)]
#[command(after_help = "Example:\n  crimpfs codecs | grep -A4 '^ppm '")]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(serde::Serialize)]
struct Listing {
    name: &'static str,
    role: &'static str,
    about: &'static str,
    parameters: Vec<Parameter>,
}

#[derive(serde::Serialize)]
struct Parameter {
    name: &'static str,
    values: String,
    default: String,
    about: &'static str,
}

impl Listing {
    fn of(codec: &Codec) -> Self {
        let parameters = codec.params.iter().map(|param| Parameter {
            name: param.name,
            values: param.values.to_string(),
            default: param.show(param.default),
            about: param.about,
        });
        let role = if codec.role == Role::Filter { "filter" } else { "coder" };
        Self { name: codec.name, role, about: codec.about, parameters: parameters.collect() }
    }

    fn rows(&self) -> impl Iterator<Item = Vec<String>> {
        let parameters =
            self.parameters.iter().map(|Parameter { name, values, default, about }| {
                let text = format!("  {name}={values} (default {default}): {about}");
                vec![String::new(), String::new(), text]
            });
        std::iter::once(vec![self.name.into(), self.role.into(), self.about.into()])
            .chain(parameters)
    }
}

impl Args {
    pub fn run(self) -> Result<Status> {
        let listings: Vec<_> = registry::all().map(Listing::of).collect();
        if self.json {
            output::json(&listings)?;
        } else {
            let rows: Vec<_> = listings.iter().flat_map(Listing::rows).collect();
            output::table(&["NAME", "ROLE", "USE AND PARAMETERS"], &rows)?;
            say(
                "\nWrite name[:key=value,...], with filters in front: zstd:level=19, delta:width=2+zstd",
            )?;
        }
        Ok(Status::Done)
    }
}
