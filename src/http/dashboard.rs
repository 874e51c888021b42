//! The dashboard's files, embedded so that the binary needs nothing beside it.

use axum::http::{Uri, header};
use axum::response::IntoResponse;

use crate::error::{Kind, Result};

struct File {
    name: &'static str,
    content: &'static str,
}

macro_rules! embedded {
    ($($name:literal),* $(,)?) => {
        [$(File { name: $name, content: include_str!(concat!("../../dashboard/", $name)) }),*]
    };
}

const FILES: &[File] = &embedded![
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
    "views/approvals.js",
    "views/certificate.js",
    "views/erase.js",
    "views/holds.js",
    "views/overview.js",
    "views/receipts.js",
    "views/requests.js",
    "views/rules.js",
    "views/schedule.js",
    "views/trace.js",
];

pub async fn file(uri: Uri) -> Result<impl IntoResponse> {
    let path = uri.path().trim_start_matches('/');
    let wanted = if path.is_empty() { "index.html" } else { path };
    let Some(file) = FILES.iter().find(|file| file.name == wanted) else {
        return Err(Kind::NotFound.error("there is no such route"));
    };
    let kind = match file.name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    Ok(([(header::CONTENT_TYPE, kind)], file.content))
}
