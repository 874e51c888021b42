//! What will expire and be rebuilt when, for `p2e2 schedule` and the dashboard.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::expiries::{self, Expiry, Numbering};
use crate::erase::Engine;
use crate::erase::rebuild::Output;
use crate::error::Result;
use crate::ids::List;
use crate::index::DueKind;
use crate::ledger::Location;
use crate::schedule::{self, OutputId, Rhythm, Round, Window, WindowId, Windows};
use crate::time::{self, Period};

const OUTLOOK_EXPIRIES: usize = 1000;
const OUTLOOK_REBUILDS: usize = 200;
const OUTLOOK_ROUNDS: usize = 2000;
const ROUNDS_SHOWN: usize = 100;
const LOCATIONS_SHOWN: usize = 20;

/// What is coming, if nothing else is written.
#[derive(Serialize, Deserialize)]
pub struct Outlook {
    pub until: Timestamp,
    /// There is more before `until` than was looked at.
    pub truncated: bool,
    pub expiries: usize,
    pub rebuilds: usize,
    /// Against erasing each cell at the moment that it expires.
    pub rebuilds_saved: usize,
    pub rounds: Vec<Upcoming>,
}

#[derive(Serialize, Deserialize)]
pub struct Upcoming {
    pub at: Timestamp,
    pub expiries: usize,
    pub rebuilds: usize,
    /// The first few of each.
    pub erases: Vec<Location>,
    pub rebuilt: Vec<Location>,
}

pub async fn outlook(engine: &Engine, within: Period) -> Result<Outlook> {
    let model = engine.current_model().await?;
    engine.stream.catch_up(model.generation).await?;
    let client = engine.readers.get().await?;
    let session = engine.live_session(&client, &model);
    let settings = &engine.services.config().erasure;
    let index = &engine.services.index;
    let now = time::now();
    let until = within.after(now);

    let dues = index.due(DueKind::Expiry, until, OUTLOOK_EXPIRIES)?;
    let expiring: List<WindowId, Expiry> = expiries::survey(&session, &dues).await?.into();
    let mut numbering = Numbering::default();
    let windows: Windows =
        expiring.iter().map(|expiry| numbering.window(expiry, settings.grace)).collect();

    // Outputs that no expiry feeds are still rebuilt by the clock.
    let periodic = index.due(DueKind::Rebuild, until, OUTLOOK_REBUILDS)?;
    for looked in expiries::look_up(&session, &periodic).await? {
        if let Some(output) = looked.output(&model) {
            numbering.of(&output);
        }
    }
    let view_limits = expiries::view_limits(&session).await?;
    for view in view_limits.keys() {
        numbering.of(&Output::View(*view));
    }
    let first_start = index.meta()?.first_start;
    let rhythm = |output: &Output| match output {
        Output::View(view) => Some(Rhythm::of(model.views[*view].every?, *view_limits.get(view)?)),
        Output::Cell { column, row } => {
            let id = session.index.row_id(&model.tables[column.table], &row.locator);
            let column = model.column(*column);
            let every = column.derived.as_ref()?.every?;
            let record = index.row(&id).ok()??;
            Some(Rhythm::of(every, record.next_rebuild(column.number, every, first_start)))
        }
    };
    let rhythms: List<OutputId, Option<Rhythm>> = numbering.outputs.iter().map(rhythm).collect();

    let forecast = |windows: &Windows| {
        let end = settings.grace.after(until);
        let rounds = tokio::task::block_in_place(|| {
            schedule::forecast(settings.scheduler, windows, &rhythms, now, end, OUTLOOK_ROUNDS)
        });
        schedule::cut_off(rounds, windows, until)
    };
    let rounds = forecast(&windows);
    let at_once = windows.iter().map(|window| Window { closes: window.opens, ..window.clone() });
    let baseline = forecast(&at_once.collect());

    let rebuilds = |rounds: &[Round]| rounds.iter().map(|round| round.outputs.len()).sum::<usize>();
    let upcoming = |round: &Round| {
        let erases = round.windows.iter().map(|window| expiring[*window].target.clone());
        let rebuilt =
            round.outputs.iter().map(|output| numbering.outputs[*output].location(&model));
        Upcoming {
            at: time::timestamp(round.time),
            expiries: round.windows.len(),
            rebuilds: round.outputs.len(),
            erases: erases.take(LOCATIONS_SHOWN).collect(),
            rebuilt: rebuilt.take(LOCATIONS_SHOWN).collect(),
        }
    };
    Ok(Outlook {
        until: time::timestamp(until),
        truncated: dues.len() == OUTLOOK_EXPIRIES
            || periodic.len() == OUTLOOK_REBUILDS
            || baseline.len() == OUTLOOK_ROUNDS,
        expiries: windows.len(),
        rebuilds: rebuilds(&rounds),
        rebuilds_saved: rebuilds(&baseline).saturating_sub(rebuilds(&rounds)),
        rounds: rounds.iter().take(ROUNDS_SHOWN).map(upcoming).collect(),
    })
}
