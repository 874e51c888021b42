//! Who may call what.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;

use axum::extract::{MatchedPath, Request, State};
use axum::http::{HeaderValue, Method, header};
use axum::middleware::Next;
use axum::response::Response;
use serde::Serialize;
use subtle::ConstantTimeEq;
use uuid::Uuid;

use super::reload::Door;
use crate::config::{Config, FULL_TOKEN, NamedToken, READ_TOKEN, Role};
use crate::digest::sha256;
use crate::error::{Kind, Result, file_error};
use crate::ledger::name_of;

/// Who has signed in.
#[derive(Clone, Serialize)]
pub struct Caller {
    pub name: String,
    roles: Vec<Role>,
}

impl Caller {
    fn new(name: &str, roles: &[Role]) -> Self {
        Self { name: name.to_owned(), roles: roles.to_vec() }
    }

    /// `any_of` need not list `admin`.
    pub fn require(&self, any_of: &[Role]) -> Result<()> {
        if self.roles.iter().any(|role| *role == Role::Admin || any_of.contains(role)) {
            return Ok(());
        }
        if self.name == READ_TOKEN {
            return Err(Kind::Forbidden.error("this token may only read and plan"));
        }
        let roles = Vec::from_iter(any_of.iter().chain(&[Role::Admin]).map(name_of));
        Err(Kind::Forbidden.error(format!(
            "{} may not do this, which needs the role {}",
            self.name,
            roles.join(" or ")
        )))
    }
}

/// The roles that open a route, besides `admin`. Each role may read what its own work needs.
fn roles_for(method: &Method, route: &str) -> &'static [Role] {
    use Role::{Approve, Hold, Read, Request};
    let method = if method == Method::HEAD { "GET" } else { method.as_str() };
    match (method, route) {
        ("GET", "/v1/me" | "/v1/status" | "/v1/schema") => &[Read, Request, Approve, Hold],
        ("GET", "/v1/requests/{id}") => &[Read, Request, Approve],
        ("GET", "/v1/requests") => &[Read, Approve],
        ("GET", "/v1/holds") => &[Read, Hold],
        ("GET", _) => &[Read],
        ("POST", "/v1/plans") => &[Read, Request],
        ("POST", "/v1/requests" | "/v1/requests/{id}/retry" | "/v1/targets" | "/v1/traces") => {
            &[Request]
        }
        ("DELETE", "/v1/requests/{id}") => &[Request, Approve],
        ("POST", "/v1/requests/{id}/approve") => &[Approve],
        ("POST", "/v1/holds") | ("DELETE", "/v1/holds/{id}") => &[Hold],
        _ => &[],
    }
}

/// Each caller with the hash of its token, so that comparing takes the same time whatever is presented.
pub struct Tokens(Vec<(String, Caller)>);

/// The configured token, or the one that the daemon generated.
pub fn stored_token(config: &Config) -> std::io::Result<String> {
    if let Some(token) = &config.http.token {
        return Ok(token.clone());
    }
    let generated = std::fs::read_to_string(config.state.dir.join("token"))?;
    Ok(generated.trim().to_owned())
}

pub fn random_token() -> String {
    format!("{}{}", Uuid::new_v4().simple(), Uuid::new_v4().simple())
}

/// Makes a token, and keeps it in a file that only this user can read.
fn generate_token(file: &Path) -> std::io::Result<String> {
    let token = random_token();
    let mut out = File::options().write(true).create(true).truncate(true).mode(0o600).open(file)?;
    writeln!(out, "{token}")?;
    Ok(token)
}

fn bearer_token(request: &Request) -> Option<&str> {
    let authorization = request.headers().get(header::AUTHORIZATION)?.to_str().ok()?;
    let (scheme, token) = authorization.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(token.trim())
}

impl Tokens {
    pub fn load(config: &Config) -> Result<Self> {
        let file = config.state.dir.join("token");
        let token = match stored_token(config) {
            Ok(token) if !token.is_empty() => token,
            Err(error) if error.kind() != std::io::ErrorKind::NotFound => {
                return Err(file_error(&file)(error));
            }
            _ => generate_token(&file).map_err(file_error(&file))?,
        };
        let mut all = vec![(sha256(&[&token]), Caller::new(FULL_TOKEN, &[Role::Admin]))];
        if let Some(token) = &config.http.read_token {
            all.push((sha256(&[token]), Caller::new(READ_TOKEN, &[Role::Read])));
        }
        for NamedToken { name, token, roles } in &config.http.tokens {
            all.push((sha256(&[&token.clone()?]), Caller::new(name, roles)));
        }
        Ok(Self(all))
    }
}

fn admit(door: &Door, request: &Request) -> Result<Caller> {
    let presented = sha256(&[bearer_token(request).unwrap_or_default()]);
    let is_presented = |hash: &str| bool::from(hash.as_bytes().ct_eq(presented.as_bytes()));
    let route = request.extensions().get::<MatchedPath>().map_or("", MatchedPath::as_str);
    let tokens = door.tokens.borrow().clone();
    if let Some((_, caller)) = tokens.0.iter().find(|(hash, _)| is_presented(hash)) {
        caller.require(roles_for(request.method(), route))?;
        return Ok(caller.clone());
    }

    // The daemon's own keys open only the routes that they are for.
    let own_key = match route {
        "/v1/status" | "/v1/reload" => Some(door.control_key.clone()),
        "/v1/backup" => door.daemon.member_token(),
        _ => None,
    };
    if own_key.is_some_and(|key| is_presented(&sha256(&[&key]))) {
        return Ok(Caller::new("p2e2", &[]));
    }
    Err(Kind::Unauthorized.error("send the daemon's token as `Authorization: Bearer <token>`"))
}

pub async fn guard(
    State(door): State<Arc<Door>>,
    mut request: Request,
    next: Next,
) -> Result<Response> {
    if request.uri().path().starts_with("/v1") {
        let caller = admit(&door, &request)?;
        request.extensions_mut().insert(caller);
    }
    let mut response = next.run(request).await;
    for (name, value) in [
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "no-referrer"),
        (
            header::CONTENT_SECURITY_POLICY,
            "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
        ),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    Ok(response)
}
