//! Puts a plan into the words that users see: steps with their reasons, or what blocks it.

mod cures;
mod obstacles;
mod postponements;
mod warnings;

use std::collections::BTreeSet;

use foldhash::{HashMap, HashSet};

use super::changes::Filling;
use crate::digest::sha256;
use crate::error::Result;
use crate::ids::ViewId;
use crate::instantiate::Instantiation;
use crate::ledger::requests::Job;
use crate::ledger::{Because, Deferred, Location, Stay, Step, StepAction, Verdict, Why};
use crate::plan::{self, Cause, Goal, Hop, Link, Nature, Node, Outcome, Plan};
use crate::time::{self, Millis};

const STAYS_PER_STEP: usize = 12;
const STAYS_PER_PLAN: usize = 600;

pub struct Explainer<'a> {
    instantiation: &'a Instantiation<'a>,
    plan: &'a Plan,
    populated_views: Vec<ViewId>,
    refreshed: BTreeSet<ViewId>,
}

impl<'a> Explainer<'a> {
    pub fn new(
        instantiation: &'a Instantiation<'a>,
        plan: &'a Plan,
        populated_views: Vec<ViewId>,
    ) -> Self {
        Self { instantiation, plan, populated_views, refreshed: BTreeSet::new() }
    }

    pub fn views_to_refresh(self) -> Vec<ViewId> {
        self.refreshed.into_iter().collect()
    }

    pub fn verdict(
        &mut self,
        goal: &Goal,
        outcome: &Outcome,
        job: &Job,
        gone: &[Location],
    ) -> Result<Verdict> {
        let found = match outcome {
            Outcome::Blocked(chains) => {
                let warnings = Vec::from_iter(self.uncovered_tables(goal));
                return Ok(Verdict { warnings, ..self.blocked(chains) });
            }
            Outcome::Steps(found) => found,
        };
        let mut steps = self.steps(goal, found);
        self.add_views(&mut steps, job, gone);
        let steps = self.with_keyless_rows_counted(steps);
        let deferred = self.deferred(found);
        let graph = &self.instantiation.graph;
        let paid =
            found.iter().filter(|step| !step.shared && self.plan.takes_now(graph, step.node));
        let older: HashSet<&Node> = found.iter().flat_map(|step| &step.older).collect();
        Ok(Verdict {
            cost: Some(paid.map(|step| graph.cost(step.node)).sum()),
            optimal: Some(self.plan.optimal),
            solver: Some(self.plan.solver),
            older: older.len(),
            left_in_place: self.left_in_place(goal),
            digest: (!job.is_round()).then(|| digest(&steps, &deferred)),
            warnings: self.warnings(goal, found),
            steps,
            deferred,
            postponements: self.postponements(goal, found)?,
            ..Verdict::default()
        })
    }

    /// The columns that scrubbed rows keep, apart from those that only say which row it is.
    fn left_in_place(&self, goal: &Goal) -> Vec<String> {
        let mut names = BTreeSet::new();
        for &cell in &goal.spared {
            if let Some(column) = self.instantiation.column(cell)
                && !self.plan.nodes.contains(&cell)
                && !column.is_key
                && !column.links_owner
            {
                let table = self.instantiation.table(cell);
                names.insert(format!("{}.{}", table.display, column.display));
            }
        }
        names.into_iter().collect()
    }

    /// One step for each cell, except that a deleted row is one step for all of its cells.
    fn steps(&self, goal: &Goal, found: &[plan::Step]) -> Vec<Step> {
        let mut steps: Vec<Step> = Vec::new();
        let mut places = HashMap::default();
        let mut room = STAYS_PER_PLAN;
        let is_written = |step: &&plan::Step| {
            !self.instantiation.row(step.node).is_ghost
                && self.plan.takes_now(&self.instantiation.graph, step.node)
        };
        for step in found.iter().filter(is_written) {
            let row = self.instantiation.graph.row_of(step.node);
            let unit = if self.plan.nodes.contains(&row) { row } else { step.node };
            let place = *places.entry(unit).or_insert_with(|| {
                // A scrubbed row's cells go for whatever brought the row in.
                let because = match step.because {
                    Some(Hop { cause: Cause::Link(Link::Contains), node: row }) => {
                        goal.origins.get(&row).copied()
                    }
                    because => because,
                };
                let because = because.map(|Hop { cause, node: from }| Because {
                    rule: self.name(cause).to_owned(),
                    location: self.shown(from),
                });
                let location = self.instantiation.location(unit);
                steps.push(Step {
                    shared: step.shared,
                    ..Step::new(location, self.action(unit), because)
                });
                steps.len() - 1
            });
            steps[place].older += step.older.len();
            let stays = self.stays(step, room.min(STAYS_PER_STEP - steps[place].stays.len()));
            room -= stays.len();
            steps[place].stays.extend(stays);
        }
        steps
    }

    fn shown(&self, node: Node) -> Location {
        Location::shown(self.instantiation.model, &self.instantiation.location_ref(node))
    }

    /// Makes one step of all that do the same in a table without a key.
    fn with_keyless_rows_counted(&self, steps: Vec<Step>) -> Vec<Step> {
        let tables = self.instantiation.model.tables.iter().filter(|table| table.is_keyless());
        let keyless: Vec<&String> = tables.map(|table| &table.display).collect();
        let mut counted: Vec<Step> = Vec::with_capacity(steps.len());
        let mut places = HashMap::default();
        for mut step in steps {
            if let Some(because) =
                step.because.as_mut().filter(|because| keyless.contains(&&because.location.table))
            {
                because.location.key = [].into();
            }
            if !keyless.contains(&&step.location.table) {
                counted.push(step);
                continue;
            }
            step.location.key = [].into();
            let place = *places.entry(step.location.clone()).or_insert(counted.len());
            if place == counted.len() {
                counted.push(step);
            }
            counted[place].rows += 1;
        }
        counted
    }

    /// A row stands for all of its cells.
    fn deferred_until(&self, node: Node) -> Option<Millis> {
        let until = *self.plan.deferred.get(&node)?;
        let graph = &self.instantiation.graph;
        let row = graph.row_of(node);
        let goes_with_its_row = row != node && self.plan.deferred.contains_key(&row);
        let is_left_out = goes_with_its_row
            || self.plan.is_moot(graph, node)
            || self.instantiation.row(node).is_ghost;
        (!is_left_out).then_some(until)
    }

    fn deferred(&self, found: &[plan::Step]) -> Vec<Deferred> {
        let mut deferred: Vec<Deferred> = Vec::new();
        let mut places = HashMap::default();
        for node in found.iter().map(|step| step.node) {
            let Some(until) = self.deferred_until(node).map(time::timestamp) else { continue };
            let location = self.shown(node);
            let place = *places.entry(location.clone()).or_insert(deferred.len());
            match deferred.get_mut(place) {
                Some(known) => known.until = known.until.min(until),
                None => deferred.push(Deferred { location, until }),
            }
        }
        deferred
    }

    fn action(&self, node: Node) -> StepAction {
        match self.instantiation.graph.nature(node) {
            None => StepAction::DeleteRow,
            Some(Nature::Derived) => StepAction::Rebuild,
            Some(Nature::Redaction) => StepAction::Redact,
            Some(_) => match Filling::of(self.instantiation, self.plan, node) {
                Filling::Null => StepAction::Null,
                Filling::Replacement(_) => StepAction::Replace,
                Filling::Placeholder(_) => StepAction::Reassign,
            },
        }
    }

    fn stays(&self, step: &plan::Step, most: usize) -> Vec<Stay> {
        let graph = &self.instantiation.graph;
        if most == 0 || step.shared || graph.cell(step.node).is_none() {
            return Vec::new();
        }
        let mut neighbours: Vec<Hop> = graph
            .links_from(step.node)
            .into_iter()
            .map(|edge| Hop::along(edge.link, edge.node))
            .collect();
        for instance in graph.live_instances(step.node) {
            neighbours.extend(
                instance
                    .others(step.node)
                    .map(|other| Hop { cause: Cause::Rule(instance.rule), node: other }),
            );
        }
        // The order in which instances were read depends on how long the request has waited.
        neighbours.sort_by_key(|hop| hop.cause);
        let mut seen = HashSet::default();
        neighbours.retain(|Hop { node: cell, .. }| {
            let is_planned = |node: Node| {
                self.plan.nodes.contains(&node) || self.plan.deferred.contains_key(&node)
            };
            !is_planned(*cell)
                && !graph.redaction(*cell).is_some_and(is_planned)
                && !graph.is_absent(*cell)
                && seen.insert(*cell)
        });
        let stay = |Hop { cause, node: cell }: Hop| Stay {
            location: self.instantiation.location(cell),
            rule: self.name(cause).to_owned(),
            why: self.why_it_stays(cell, step),
        };
        neighbours.into_iter().take(most).map(stay).collect()
    }

    fn why_it_stays(&self, cell: Node, beside: &plan::Step) -> Why {
        let graph = &self.instantiation.graph;
        if beside.older.binary_search(&cell).is_ok() {
            Why::Older
        } else if graph.bar(cell).is_some()
            || graph.nature(cell) == Some(Nature::Fixed)
            || graph.kept_until(cell).is_some()
        {
            Why::Kept
        } else {
            Why::NotNeeded
        }
    }

    fn add_views(&mut self, steps: &mut Vec<Step>, job: &Job, gone: &[Location]) {
        if self.populated_views.is_empty() {
            return;
        }
        let model = self.instantiation.model;
        let removed = job.filed.iter().flat_map(|filed| &filed.filing.removed);
        let mut changed: Vec<Location> = steps.iter().map(|step| step.location.clone()).collect();
        let removed: Vec<Location> =
            removed.cloned().map(Location::from).chain(gone.to_vec()).collect();
        changed.extend(removed.iter().cloned());
        // One example of each column is enough.
        let mut seen = HashSet::default();
        changed.retain(|location| seen.insert((location.table.clone(), location.column.clone())));
        for &id in &self.populated_views {
            let view = &model.views[id];
            let is_input = |location: &&Location| {
                let Ok(input) = location.resolve(model) else { return false };
                // No step lists the rows that went with one which the application deleted.
                if input.column.is_none() && removed.contains(location) {
                    return model
                        .with_owned_tables(input.row.table)
                        .iter()
                        .any(|table| view.reads(*table, None));
                }
                view.reads(input.row.table, input.column)
            };
            let is_stale =
                job.removed.as_ref().is_some_and(|removed| removed.views.contains(&view.display));
            let input = changed.iter().find(is_input);
            if input.is_some() || is_stale {
                let because = input.map(|input| Because {
                    rule: "materialized view".into(),
                    location: input.clone(),
                });
                let step = Step::new(Location::of_view(view), StepAction::Rebuild, because);
                steps.push(Step { shared: !self.refreshed.insert(id), ..step });
            }
        }
    }

    fn name(&self, cause: Cause) -> &str {
        let model = self.instantiation.model;
        match cause {
            Cause::Rule(rule) | Cause::Link(Link::Feeds(rule)) => &model.rules[rule].name,
            Cause::Link(
                Link::Owns(key)
                | Link::Shares(key)
                | Link::Clears(key)
                | Link::Unlinks(key)
                | Link::Erases(key)
                | Link::ReferencedBy(key),
            ) => &model.references[key].name,
            Cause::DeletesRow | Cause::Permission | Cause::Link(Link::Contains | Link::Member) => {
                "delete_row"
            }
        }
    }
}

/// Names what the steps do and what is deferred, whatever their order and reasons.
fn digest(steps: &[Step], deferred: &[Deferred]) -> String {
    #[derive(serde::Serialize)]
    struct Sorted<'a> {
        column: &'a Option<String>,
        key: &'a [String],
        table: &'a str,
    }
    let effect = |step: &Step| {
        let Location { table, key, column } = &step.location;
        let effect = (Sorted { column, key, table }, step.action);
        let effect = serde_json::to_string(&effect).unwrap_or_default();
        if step.rows > 0 { format!("{effect}{}", step.rows) } else { effect }
    };
    let mut effects: Vec<String> = steps.iter().map(effect).collect();
    effects.extend(
        deferred
            .iter()
            .map(|deferred| serde_json::json!([deferred.location, "deferred"]).to_string()),
    );
    effects.sort();
    sha256(&[&effects.concat()])[..16].to_owned()
}
