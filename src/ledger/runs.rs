//! Steps in few words: those that differ only in their keys are written once, with a list of keys.

use serde::{Deserialize, Serialize};

use super::{Because, Location, Step, StepAction};
use crate::catalog::Key;

#[derive(Debug, Serialize, Deserialize)]
pub struct StepRun {
    /// Its keys are empty.
    step: Step,
    keys: Vec<Key>,
    /// One for each key, if the step has a `because`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    because_keys: Vec<Key>,
}

fn is_same_column(one: &Location, other: &Location) -> bool {
    one.table == other.table && one.column == other.column
}

impl StepRun {
    pub fn action(&self) -> StepAction {
        self.step.action
    }

    pub fn keys(&self) -> &[Key] {
        &self.keys
    }

    pub fn first_location(&self) -> Option<Location> {
        Some(Location { key: self.keys.first()?.clone(), ..self.step.location.clone() })
    }

    /// Leaves only the steps at these places.
    pub fn keep(&mut self, places: &[usize]) {
        for keys in [&mut self.keys, &mut self.because_keys] {
            *keys = places.iter().filter_map(|place| keys.get(*place).cloned()).collect();
        }
    }

    fn like(step: &Step) -> Self {
        let mut step = Step { stays: Vec::new(), ..step.clone() };
        step.location.key = Key::default();
        if let Some(because) = &mut step.because {
            because.location.key = Key::default();
        }
        Self { step, keys: Vec::new(), because_keys: Vec::new() }
    }

    fn fits(&self, step: &Step) -> bool {
        let own = &self.step;
        let has_same_reason = match (&own.because, &step.because) {
            (Some(own), Some(other)) => {
                own.rule == other.rule && is_same_column(&own.location, &other.location)
            }
            (own, other) => own.is_none() && other.is_none(),
        };
        has_same_reason
            && is_same_column(&own.location, &step.location)
            && (own.action, own.rows, own.shared, own.older)
                == (step.action, step.rows, step.shared, step.older)
    }
}

/// Keeps their order, and leaves out what they list as staying.
pub fn pack(steps: &[Step]) -> Vec<StepRun> {
    let mut runs: Vec<StepRun> = Vec::new();
    for step in steps {
        if !runs.last().is_some_and(|run| run.fits(step)) {
            runs.push(StepRun::like(step));
        }
        let last = runs.len() - 1;
        runs[last].keys.push(step.location.key.clone());
        runs[last].because_keys.extend(step.because.as_ref().map(|it| it.location.key.clone()));
    }
    runs
}

pub fn unpack(runs: Vec<StepRun>) -> Vec<Step> {
    let mut steps = Vec::new();
    for StepRun { step: like, keys, because_keys } in runs {
        let mut because_keys = because_keys.into_iter();
        for key in keys {
            let mut step = like.clone();
            step.location.key = key;
            if let Some(Because { location, .. }) = &mut step.because {
                location.key = because_keys.next().unwrap_or_default();
            }
            steps.push(step);
        }
    }
    steps
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_steps_come_back_as_they_were() {
        let mut rng = fastrand::Rng::with_seed(1);
        let location = |rng: &mut fastrand::Rng| Location {
            table: if rng.u8(..9) == 0 { "a" } else { "b" }.into(),
            key: (0..rng.u8(..3)).map(|_| rng.u8(..).to_string()).collect(),
            column: (rng.u8(..9) == 0).then(|| "c".into()),
        };
        let mut steps = Vec::new();
        for _ in 0..2000 {
            let because =
                Because { rule: (rng.u8(..9) / 8).to_string(), location: location(&mut rng) };
            let action = if rng.u8(..9) == 0 { StepAction::Null } else { StepAction::DeleteRow };
            let step = Step::new(location(&mut rng), action, (rng.u8(..9) > 0).then_some(because));
            steps.push(Step { older: rng.usize(..9) / 8, rows: rng.usize(..9) / 8, ..step });
        }
        let json = serde_json::to_string(&pack(&steps)).unwrap();
        assert!(pack(&steps).len() < steps.len());
        assert_eq!(unpack(serde_json::from_str(&json).unwrap()), steps);
    }
}
