//! Puts an index that was built beside the old one into its place.
//!
//! A kill before the swap loses only time, and one between its two renames is made good on opening.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use crate::error::{Result, file_error};
use crate::failpoint;

/// Within the state folder: where the new index is built, and where the old one goes at the end.
const SCRATCH: &str = "migration";
const BUILT: &str = "migration/index";
const REPLACED: &str = "migration/replaced";

/// The state folder of the new index, until the swap.
pub fn scratch(folder: &Path) -> PathBuf {
    folder.join(SCRATCH)
}

/// sled goes by paths, so neither index may be open.
pub fn swap(folder: &Path) -> Result<()> {
    fs::rename(folder.join("index"), folder.join(REPLACED)).map_err(file_error(folder))?;
    failpoint::hit("between-migration-renames")?;
    finish_swap(folder)
}

/// Whether the old index has been moved away, and the new one not yet into its place.
pub fn is_half_swapped(folder: &Path) -> bool {
    folder.join(REPLACED).exists() && folder.join(BUILT).exists() && !folder.join("index").exists()
}

pub fn finish_swap(folder: &Path) -> Result<()> {
    fs::rename(folder.join(BUILT), folder.join("index")).map_err(file_error(folder))?;
    File::open(folder).and_then(|folder| folder.sync_all()).map_err(file_error(folder))
}

/// Half way through a swap it holds the only index, and stays.
pub fn remove_scratch(folder: &Path) -> Result<()> {
    let scratch = scratch(folder);
    if !scratch.exists() || is_half_swapped(folder) {
        return Ok(());
    }
    fs::remove_dir_all(&scratch).map_err(file_error(&scratch))
}
