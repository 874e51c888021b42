//! `requests`, `hold` and `schedule`.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::arguments::{Approving, HoldAction, Listing, RequestAction};
use super::client::encoded;
use super::render::{self, count, plain, table, when};
use super::{Client, Succeeded, erase};
use crate::daemon::Outlook;
use crate::error::Result;
use crate::http::{Approval, NewHolds};
use crate::ledger::holds::Hold;
use crate::ledger::requests::Page;
use crate::ledger::{Answer, Location, State, name_of};

pub async fn requests(
    client: &Client,
    action: Option<RequestAction>,
    id: Option<Uuid>,
    listing: Listing,
) -> Result<Succeeded> {
    let action = match (action, id) {
        (Some(action), _) => action,
        (None, Some(id)) => RequestAction::Show { id, wait: false },
        (None, None) => RequestAction::List(listing),
    };
    let is_waited_for = matches!(action, RequestAction::Show { wait: true, .. });
    let answer: Answer = match action {
        RequestAction::List(listing) => return list(client, &listing).await,
        RequestAction::Show { id, wait: true } => erase::once_ended(client, id).await?,
        RequestAction::Show { id, wait: false } => {
            client.get(&format!("/v1/requests/{id}")).await?
        }
        RequestAction::Approve(approving) => return approve(client, approving).await,
        RequestAction::Cancel { id } => client.delete(&format!("/v1/requests/{id}")).await?,
        RequestAction::Retry { id } => {
            client.post(&format!("/v1/requests/{id}/retry"), &()).await?
        }
    };
    client.show(&answer, render::answer_with_residue);
    Ok(!is_waited_for || answer.verdict.state == State::Done)
}

pub async fn approve(
    client: &Client,
    Approving { id, plan_digest, wait }: Approving,
) -> Result<Succeeded> {
    let answer: Answer =
        client.post(&format!("/v1/requests/{id}/approve"), &Approval { plan_digest, wait }).await?;
    client.show(&answer, render::answer);
    Ok(!wait || answer.verdict.state == State::Done)
}

async fn list(client: &Client, listing: &Listing) -> Result<Succeeded> {
    let mut path = format!("/v1/requests?limit={}&brief={}", listing.limit, !client.json);
    if let Some(state) = listing.state {
        path += &format!("&state={}", name_of(state));
    }
    if listing.awaiting {
        path += "&awaiting=approval";
    }
    if let Some(table) = &listing.table {
        path += &format!("&table={}", encoded(table));
    }
    if !listing.key.is_empty() {
        path += &format!("&key={}", encoded(&serde_json::to_string(&listing.key)?));
    }
    if let Some(cursor) = listing.cursor {
        path += &format!("&cursor={cursor}");
    }
    let page: Page = client.get(&path).await?;
    client.show(&page, page_text);
    Ok(true)
}

fn page_text(page: &Page) -> String {
    let header = ["ID", "STATE", "SOURCE", "DEADLINE", "COST", "TARGETS"];
    let mut text = table(header, page.requests.iter().filter_map(request_row));
    if let Some(cursor) = page.next {
        text += &format!("For older ones, add --cursor {cursor}");
    }
    text
}

fn request_row(answer: &Answer) -> Option<[String; 6]> {
    let filing = answer.filing.as_ref()?;
    let targets: Vec<Location> =
        filing.removed.iter().chain(&answer.targets).cloned().map(Location::from).collect();
    let cost = answer.verdict.cost.map(|cost| cost.to_string()).unwrap_or_default();
    Some([
        answer.id?.to_string(),
        if answer.awaits_approval() {
            "awaits approval".into()
        } else {
            name_of(answer.verdict.state)
        },
        filing.source.clone(),
        when(filing.deadline),
        cost,
        first_of(&targets, targets.len() + answer.verdict.more_targets),
    ])
}

fn first_of(locations: &[Location], total: usize) -> String {
    match (locations.first(), total) {
        (None, _) => "-".into(),
        (Some(only), 1) => only.to_string(),
        (Some(first), _) => format!("{first} and {} more", total - 1),
    }
}

#[derive(Serialize, Deserialize)]
struct Holds {
    holds: Vec<Hold>,
}

pub async fn hold(client: &Client, action: HoldAction) -> Result<Succeeded> {
    match action {
        HoldAction::Add { naming, subject, reason } => {
            let wanted = NewHolds { targets: naming.targets(true)?, reason, subject };
            let holds: Holds = client.post("/v1/holds", &wanted).await?;
            client.show(&holds, holds_text);
        }
        HoldAction::List { all } => {
            let holds: Holds = client.get(&format!("/v1/holds?all={all}")).await?;
            client.show(&holds, holds_text);
        }
        HoldAction::Release { id } => {
            let hold: Hold = client.delete(&format!("/v1/holds/{id}")).await?;
            client.show(&hold, |hold| format!("Released the hold on {}.", hold.location));
        }
    }
    Ok(true)
}

fn holds_text(holds: &Holds) -> String {
    let rows = holds.holds.iter().map(|hold| {
        [
            hold.id.to_string(),
            name_of(hold.scope),
            format!("{}{}", hold.location, if hold.lost_in.is_some() { " (lost)" } else { "" }),
            when(hold.created_at),
            hold.released_at.map(when).unwrap_or("-".into()),
            plain(hold.signed_in_as.as_deref().unwrap_or("-")),
            plain(&hold.reason),
        ]
    });
    table(["ID", "SCOPE", "ON", "SINCE", "RELEASED", "BY", "REASON"], rows)
}

pub async fn schedule(client: &Client, within: &str) -> Result<Succeeded> {
    let outlook: Outlook = client.get(&format!("/v1/schedule?within={}", encoded(within))).await?;
    client.show(&outlook, outlook_text);
    Ok(true)
}

fn outlook_text(outlook: &Outlook) -> String {
    let mut text = String::new();
    if !outlook.rounds.is_empty() {
        let rows = outlook.rounds.iter().map(|round| {
            [
                when(round.at),
                first_of(&round.erases, round.expiries),
                first_of(&round.rebuilt, round.rebuilds),
            ]
        });
        text += &table(["AT", "ERASES", "REBUILDS"], rows);
    }
    text += &format!(
        "Until {}: {} to expire and {}, with {} saved by lining them up.",
        when(outlook.until),
        outlook.expiries,
        count(outlook.rebuilds, "rebuild"),
        count(outlook.rebuilds_saved, "rebuild")
    );
    if outlook.truncated {
        text += " These are only the first; more will follow.";
    }
    text
}
