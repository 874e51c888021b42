//! `backup` and `restore`.

use std::fs::File;
use std::io::{BufReader, BufWriter, Seek, Write};
use std::path::Path;

use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::{Method, Response};
use tempfile::NamedTempFile;

use super::{Client, Succeeded};
use crate::config::Config;
use crate::error::{Kind, Result, file_error};
use crate::index::{self, Index};

/// A private file that becomes `file` only once it is complete.
pub fn beside(file: &Path) -> Result<NamedTempFile> {
    if file.exists() && !file.is_file() {
        return Err(Kind::BadRequest.error(format!("{} is not a regular file", file.display())));
    }
    let folder = file.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
    NamedTempFile::new_in(folder).map_err(file_error(file))
}

pub fn put_in_place(written: NamedTempFile, file: &Path) -> Result<()> {
    written.as_file().sync_all().map_err(file_error(file))?;
    written.persist(file).map_err(|error| file_error(file)(error.error))?;
    Ok(())
}

pub async fn backup(config: &Config, token: Option<&str>, file: &Path) -> Result<Succeeded> {
    let mut out = beside(file)?;
    match ask_for_backup(config, token).await {
        Ok(response) => {
            let mut body = response.into_body();
            while let Some(frame) = body.frame().await {
                let frame = frame.map_err(|error| {
                    Kind::Unavailable.error(format!("the backup was cut short: {error}"))
                })?;
                out.write_all(&frame.into_data().unwrap_or_default()).map_err(file_error(file))?;
            }
        }
        Err(error) if error.is_passing() && index::has_index(&config.state.dir) => {
            // If the index is in use after all, the daemon's error is the one that helps.
            let index =
                Index::open(&config.state.dir, config.state.cache_bytes).map_err(|_| error)?;
            index.export(BufWriter::new(&mut out))?;
        }
        Err(error) => return Err(error),
    }
    let size = out.stream_position().map_err(file_error(file))?;
    require_sound(BufReader::new(out.reopen().map_err(file_error(file))?))?;
    put_in_place(out, file)?;
    say!("Wrote {} ({}).", file.display(), indicatif::HumanBytes(size));
    Ok(true)
}

async fn ask_for_backup(config: &Config, token: Option<&str>) -> Result<Response<Incoming>> {
    Client::new(config, token, false)?.send(Method::POST, "/v1/backup", &()).await
}

/// Reads a backup to its end, only to see that it can be read.
fn require_sound(backup: BufReader<File>) -> Result<()> {
    index::backup::read(backup, |_, _| Ok(()))?;
    Ok(())
}

pub fn restore(config: &Config, file: &Path, force: bool) -> Result<Succeeded> {
    let folder = &config.state.dir;
    let open = || File::open(file).map(BufReader::new).map_err(file_error(file));
    require_sound(open()?).map_err(|error| error.context(file.display()))?;
    if index::has_index(folder) && !force {
        return Err(Kind::Conflict.error(format!(
            "{} already has an index, which may be newer; add --force to replace it",
            folder.display()
        )));
    }
    index::backup::restore(open()?, folder)?;
    say!(
        "Restored the index into {}. Cells written since the backup will get wider stamps.",
        folder.display()
    );
    Ok(true)
}
