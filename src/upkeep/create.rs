//! Making a pool in real directories. All checks come first, so that a refusal changes nothing.

use std::collections::BTreeMap;
use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use super::{Compression, CreateOptions, Error, OpenOptions, Volume};
use crate::disk::{Bay, Directories};
use crate::pool::{Plan, Result};
use crate::store::Tuning;

/// The path with its links followed as far as it exists, and the device that it is or will be on.
pub fn resolve(path: &Path) -> Result<(PathBuf, u64)> {
    let mut resolved = PathBuf::new();
    let mut device = 0;
    for component in std::path::absolute(path).map_err(Error::io(path))?.components() {
        match component {
            Component::ParentDir => drop(resolved.pop()),
            other => resolved.push(other),
        }
        match fs::canonicalize(&resolved).and_then(|real| Ok((fs::metadata(&real)?.dev(), real))) {
            Ok(found) => (device, resolved) = found,
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => return Err(Error::io(path)(error)),
        }
    }
    Ok((resolved, device))
}

pub fn refuse_unless_empty(directory: &Path) -> Result<()> {
    let entries = match fs::read_dir(directory) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        other => other.map_err(Error::io(directory))?,
    };
    if Volume::holds_pool(directory) {
        return Err(Error::Refused(format!(
            "{directory:?} already holds a pool. Mount that, or give an empty directory"
        )));
    }
    for entry in entries {
        let name = entry.map_err(Error::io(directory))?.file_name();
        if name != "lost+found" {
            return Err(Error::Refused(format!(
                "{directory:?} is not empty: it holds {name:?}. Give an empty directory, such as a new one inside it"
            )));
        }
    }
    Ok(())
}

/// Refuses directories that are not apart, and warns of those that would fail together.
pub fn check_apart(directories: &[PathBuf]) -> Result<Vec<String>> {
    let resolved: Vec<(PathBuf, u64)> =
        directories.iter().map(|path| resolve(path)).collect::<Result<_>>()?;
    let mut devices: BTreeMap<u64, Vec<String>> = BTreeMap::new();
    for (at, (path, (real, device))) in directories.iter().zip(&resolved).enumerate() {
        let others = directories.iter().zip(&resolved).enumerate().filter(|(other, _)| *other != at);
        if let Some((_, (outer, (outer_real, _)))) =
            others.into_iter().find(|(_, (_, (other, _)))| real.starts_with(other))
        {
            let problem =
                if real == outer_real { "is given twice".into() } else { format!("lies inside {outer:?}") };
            return Err(Error::Refused(format!("{path:?} {problem}. Give one directory on each disk")));
        }
        devices.entry(*device).or_default().push(format!("{path:?}"));
    }
    let shared = devices.into_values().filter(|paths| paths.len() > 1);
    Ok(shared
        .map(|paths| format!("{} are on the same device, and will fail together", paths.join(", ")))
        .collect())
}

/// Runs `body` with the directories made, and removes those that it made if it fails.
pub fn with_directories(directories: &[PathBuf], body: impl FnOnce() -> Result<()>) -> Result<()> {
    let mut made = Vec::new();
    let mut make = |directory: &PathBuf| {
        let absent: Vec<&Path> =
            directory.ancestors().take_while(|path| !path.as_os_str().is_empty() && !path.exists()).collect();
        for path in absent.into_iter().rev() {
            fs::DirBuilder::new().mode(0o755).create(path).map_err(Error::io(path))?;
            made.push(path.to_owned());
            // The new name must be as durable as the label that goes under it.
            let parent =
                path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
            fs::File::open(parent).and_then(|parent| parent.sync_all()).map_err(Error::io(parent))?;
        }
        Ok(())
    };
    let result = directories.iter().try_for_each(&mut make).and_then(|()| body());
    if result.is_err() {
        // Only empty ones go, and the first error is the one to report.
        made.iter().rev().for_each(|path| drop(fs::remove_dir(path)));
    }
    result
}

impl Volume {
    /// Makes a pool, and its directories if need be. Returns warnings.
    pub fn create(
        directories: &[PathBuf],
        options: &CreateOptions,
        compression: Compression,
    ) -> Result<Vec<String>> {
        let plan = Plan::new(directories.len(), options)?;
        let warnings = check_apart(directories)?;
        directories.iter().try_for_each(|directory| refuse_unless_empty(directory))?;
        with_directories(directories, || {
            Volume::create_in(Arc::new(Directories), directories, &plan, compression)
        })?;
        Ok(warnings)
    }

    pub fn create_in(
        bay: Arc<dyn Bay>,
        paths: &[PathBuf],
        plan: &Plan,
        compression: Compression,
    ) -> Result<()> {
        plan.create(&*bay, paths)?;
        let options = OpenOptions::default();
        let volume = Volume::open_in(bay, paths, &options, Tuning::new(1 << 20))?;
        volume.fs.set_compression(compression)?;
        volume.close()
    }
}
