//! The 0/1 program: minimise the cost, with `x_trigger <= sum of x_option` for each constraint.

use std::time::Instant;

use good_lp::{
    Expression, ProblemVariables, Solution, SolutionStatus, SolverModel, Variable, WithTimeLimit,
    microlp, variable,
};

use super::Model;

/// The solver's time limit is soft, and it would overrun it badly on anything larger.
const MAX_VARIABLES: usize = 20_000;

/// A choice at least as cheap as `known`, and whether it is proven cheapest.
pub fn improve(model: &Model, known: Vec<bool>, deadline: Instant) -> (Vec<bool>, bool) {
    match run(model, &known, deadline) {
        Some((picked, proven)) if model.cost_of(&picked) <= model.cost_of(&known) => {
            (picked, proven)
        }
        _ => (known, false),
    }
}

fn run(model: &Model, known: &[bool], deadline: Instant) -> Option<(Vec<bool>, bool)> {
    let time_left = deadline.checked_duration_since(Instant::now())?;
    if model.costs.len() > MAX_VARIABLES {
        return None;
    }
    let mut variables = ProblemVariables::new();
    let define = |picked: &bool| variables.add(variable().binary().initial(u8::from(*picked)));
    let x: Vec<Variable> = known.iter().map(define).collect();
    let cost: Expression = (0..x.len()).map(|index| model.costs[index] as f64 * x[index]).sum();
    let mut program =
        variables.minimise(cost).using(microlp).with_time_limit(time_left.as_secs_f64());
    for constraint in &model.constraints {
        let options =
            |trigger| constraint.options(trigger).map(|option| x[option]).sum::<Expression>();
        if constraint.required {
            program.add_constraint(options(None).geq(1));
        }
        for trigger in constraint.triggers() {
            program.add_constraint(options(Some(trigger)).geq(x[trigger]));
        }
    }
    let solution = program.solve().ok()?;
    let picked = x.iter().map(|x| solution.value(*x) > 0.5).collect();
    Some((picked, matches!(solution.status(), SolutionStatus::Optimal)))
}
