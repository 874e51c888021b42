//! Pages of requests, and the search for those that concern a table or a row.

use deadpool_postgres::ClientWrapper;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{FILING, RECEIPT, answer};
use crate::error::Result;
use crate::ledger::{Answer, State, name_of};

#[derive(Serialize, Deserialize)]
pub struct Page {
    pub requests: Vec<Answer>,
    /// The `cursor` for the next page.
    pub next: Option<i64>,
}

#[derive(Default)]
pub struct Filter {
    pub state: Option<State>,
    pub awaits_approval: bool,
    /// One of its targets or steps is in one of these tables, if there are any, and has this key.
    pub tables: Vec<String>,
    pub key: Option<Vec<String>>,
}

/// Steps that are too many for the request's row are only in its receipt, which is read as JSON
/// only if its text has the key.
const CONCERNS: &str = "
    jsonb_path_exists(jsonb_build_array(targets, result->'steps', removed->'targets'), $7::text::jsonpath, $6)
    OR stays IS NOT NULL AND EXISTS (
        SELECT FROM p2e2.receipts WHERE request_id = id AND CASE WHEN strpos(body, $9) > 0 THEN
            jsonb_path_exists(jsonb_build_array(body::jsonb->'steps'), $7::text::jsonpath, $6)
            OR jsonb_path_exists(body::jsonb, $8::text::jsonpath, $6) END)";

/// The paths to a location that fits, in lists of them and in a round's runs.
fn paths(filter: &Filter) -> [String; 2] {
    let in_table =
        |place: &str| filter.tables.first().map(|_| format!("{place}.table == $tables[*]"));
    let with_key = |place: &str| {
        let parts = filter.key.as_ref()?.len();
        let each =
            Vec::from_iter((0..parts).map(|part| format!("{place}[{part}] == $key[{part}]")));
        Some(format!("{place}.size() == {parts} && {}", each.join(" && ")))
    };
    let test =
        |condition: Option<String>| condition.map(|it| format!(" ? ({it})")).unwrap_or_default();
    [
        format!("$[*][*]{}{}", test(in_table("@")), test(with_key("@.key"))),
        format!(
            "strict $ ? (exists(@.runs)).runs[*]{}.keys[*]{}",
            test(in_table("@.step")),
            test(with_key("@"))
        ),
    ]
}

/// The newest requests before `cursor`. `brief` leaves out steps.
pub async fn list(
    client: &ClientWrapper,
    filter: &Filter,
    cursor: Option<i64>,
    limit: usize,
    brief: bool,
) -> Result<Page> {
    let select = format!(
        "SELECT id, seq, state, reason, CASE WHEN $4 THEN result - 'steps' ELSE result END AS result, targets,
                stays, CASE WHEN NOT $4 THEN {RECEIPT} END AS receipt, {FILING}
         FROM p2e2.requests
         WHERE ($1::text IS NULL OR state = $1) AND seq < $2 AND (NOT $5 OR state = 'pending' AND awaiting_steps IS NOT NULL)
           AND ($6::jsonb IS NULL OR {CONCERNS})
         ORDER BY seq DESC LIMIT $3"
    );
    let Filter { state, awaits_approval, tables, key } = filter;
    let wanted =
        (!tables.is_empty() || key.is_some()).then(|| json!({ "tables": tables, "key": key }));
    let text = match (key, &tables[..]) {
        (Some(key), _) => json!(key).to_string(),
        (None, [table]) => json!(table).to_string(),
        (None, _) => String::new(),
    };
    let [in_lists, in_runs] = paths(filter);
    let cursor = cursor.unwrap_or(i64::MAX);
    let with_one_more = limit as i64 + 1;
    let mut rows = client
        .query(
            &select,
            &[
                &state.map(name_of),
                &cursor,
                &with_one_more,
                &brief,
                awaits_approval,
                &wanted,
                &in_lists,
                &in_runs,
                &text,
            ],
        )
        .await?;
    let has_more = rows.len() > limit;
    rows.truncate(limit);
    let next = if has_more { rows.last().map(|row| row.get("seq")) } else { None };
    Ok(Page { requests: rows.iter().map(answer).collect::<Result<_>>()?, next })
}
