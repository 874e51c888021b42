//! `[[http.tokens]]`: who may do what.

use serde::Serialize;

use super::reader::{Item, Section};
use crate::error::Result;

/// The names under which `token` and `read_token` sign in.
pub const FULL_TOKEN: &str = "token";
pub const READ_TOKEN: &str = "read_token";
const LONGEST_NAME: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Read,
    Request,
    Approve,
    Hold,
    /// All of the others, and more.
    Admin,
}

/// No `Debug`: it holds a secret.
pub struct NamedToken {
    pub name: String,
    /// An error only for the daemon, so that one person's commands work without another's variable.
    pub token: Result<String>,
    pub roles: Vec<Role>,
}

impl NamedToken {
    /// `others` are `token` and `read_token`.
    pub(super) fn read_all(http: &Section, others: [&Option<String>; 2]) -> Result<Vec<Self>> {
        let mut all: Vec<Self> = Vec::new();
        for (item, new) in http.list("tokens", |item| Ok((item, Self::read(item)?)))? {
            let has_name = |name: &str| name.eq_ignore_ascii_case(&new.name);
            if has_name(FULL_TOKEN)
                || has_name(READ_TOKEN)
                || all.iter().any(|it| has_name(&it.name))
            {
                return Err(item
                    .place()
                    .error(format!("the name {} is taken; choose another", new.name)));
            }
            let named = all.iter().filter_map(|known| known.token.as_ref().ok());
            let known = Vec::from_iter(named.chain(others.into_iter().flatten()));
            if new.token.as_ref().is_ok_and(|token| known.contains(&token)) {
                let why = format!(
                    "{} has the same token as another, so nobody could tell them apart",
                    new.name
                );
                return Err(item.place().error(why));
            }
            all.push(new);
        }
        Ok(all)
    }

    fn read(item: Item) -> Result<Self> {
        if item.string().is_ok() {
            return Err(
                item.must("each be a [[http.tokens]] section, with a name, a token and roles")
            );
        }
        let section = item.section(&["name", "token", "roles"])?;
        let choices = [
            ("read", Role::Read),
            ("request", Role::Request),
            ("approve", Role::Approve),
            ("hold", Role::Hold),
            ("admin", Role::Admin),
        ];
        let roles = section.list("roles", |role| role.choice(&choices))?;
        match (section.read("name", name)?, section.get("token")) {
            (Some(name), Some(token)) if !roles.is_empty() => {
                Ok(Self { name, token: bearer_token(token), roles })
            }
            _ => Err(item.must(
                "each have a name, a token and roles, such as roles = [\"read\", \"request\"]",
            )),
        }
    }
}

fn name(item: Item) -> Result<String> {
    let name = item.string()?.trim().to_owned();
    if name.is_empty() || name.len() > LONGEST_NAME || name.contains(char::is_control) {
        return Err(item.must(format!("be one line of 1 to {LONGEST_NAME} bytes")));
    }
    Ok(name)
}

pub(super) fn bearer_token(item: Item) -> Result<String> {
    let token = item.string()?.trim().to_owned();
    let fits_a_header = token.bytes().all(|byte| (b' '..=b'~').contains(&byte));
    if token.is_empty() || !fits_a_header {
        return Err(item.must("be printable ASCII, and not empty"));
    }
    Ok(token)
}
