use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};

use crate::cli::{Exit, output, pool};
use crate::daemon::control::Request;
use crate::daemon::mounts;
use crate::upkeep::Location;

#[derive(clap::Args)]
pub struct Locate {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// A file in a mounted pool
    file: PathBuf,
}

impl Locate {
    pub fn run(self) -> Result<Exit> {
        let name = &self.file;
        let metadata = fs::metadata(&self.file).with_context(|| format!("cannot find {name:?}"))?;
        let Some(mount) = mounts::pool_on(metadata.dev())?.pop() else {
            bail!("{name:?} is not in a mounted pool. Give a path below a mount point");
        };
        if !metadata.is_file() {
            bail!("{name:?} is not a regular file, and only those have bytes to locate");
        }
        // The kernel may hold pages that the daemon has not seen yet.
        File::open(&self.file)
            .and_then(|file| file.sync_all())
            .with_context(|| format!("cannot sync {name:?}"))?;
        let locations: Vec<Location> = pool::ask_daemon(&mount, &Request::Locate { ino: metadata.ino() })?;
        output::report(&locations, self.json, |locations| describe(locations))?;
        Ok(Exit::DONE)
    }
}

fn describe(locations: &[Location]) -> String {
    let rows = locations.iter().map(|location| {
        [
            location.offset.to_string(),
            format!("{}{}", location.length, if location.compressed { " compressed" } else { "" }),
            location.at.to_string(),
            location.path.to_string_lossy().into_owned(),
        ]
    });
    output::table([["OFFSET", "LENGTH", "AT", "PATH"].map(String::from)].into_iter().chain(rows))
}
