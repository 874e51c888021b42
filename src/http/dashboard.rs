//! The dashboard's files, embedded so that the binary needs nothing beside it.

use axum::http::{Uri, header};
use axum::response::IntoResponse;

use crate::error::{Kind, Result};

macro_rules! embedded {
    ($($name:literal),* $(,)?) => { [$(($name, include_str!(concat!("../../dashboard/", $name)))),*] };
}

const FILES: &[(&str, &str)] = &embedded![
    "index.html",
    "icon.svg",
    "style.css",
    "api.js",
    "app.js",
    "chart.js",
    "dom.js",
    "format.js",
    "hypergraph.js",
    "picker.js",
    "plan.js",
    "shapes.js",
    "views/erase.js",
    "views/holds.js",
    "views/overview.js",
    "views/requests.js",
    "views/rules.js",
    "views/schedule.js",
];

pub async fn file(uri: Uri) -> Result<impl IntoResponse> {
    let wanted = Some(uri.path().trim_start_matches('/'))
        .filter(|name| !name.is_empty())
        .unwrap_or("index.html");
    let (name, content) = FILES
        .iter()
        .find(|(name, _)| *name == wanted)
        .ok_or_else(|| Kind::NotFound.error("there is no such route"))?;
    let kind = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    Ok(([(header::CONTENT_TYPE, kind)], *content))
}
