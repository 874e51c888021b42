//! PostgreSQL's errors with the data taken out.
//!
//! Details quote rows, casts quote their input and a trigger can raise anything. So the server's
//! words are kept only where they cannot come from a row; otherwise the error is described from
//! its code and the names of the objects involved.

use std::fmt::Write;

use tokio_postgres::error::{DbError, Severity, SqlState};

const HIDDEN_ROWS: &str =
    "As row security can hide rows that would leak, run ALTER ROLE ... BYPASSRLS";

/// What a caller can do about an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorClass {
    /// The server is away or short of resources: try later.
    Unavailable,
    /// Another transaction, or some passing lack, was in the way: try again.
    Contention,
    /// The connection settings or the role's privileges are wrong.
    Access,
    /// A constraint or a trigger refused a write.
    Refused,
    /// A value did not fit its type.
    Data,
    /// A statement no longer matches the schema.
    Schema,
    Other,
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub class: ErrorClass,
    message: String,
}

impl Error {
    pub(crate) fn new(class: ErrorClass, message: impl Into<String>) -> Self {
        let message = message.into();
        Self { class, message }
    }

    /// Whether the server was reached and refused, so that another transport may do better.
    pub(crate) fn is_refusal(&self) -> bool {
        self.class == ErrorClass::Access
    }

    /// Which failure to report when both transports have failed. That one of them is not on offer
    /// says least, and that `pg_hba.conf` has no line for it says little.
    pub(crate) fn says_more_than(&self, other: &Self) -> bool {
        let is_unoffered = |error: &Self| error.message.contains("does not support TLS");
        let is_unlisted = |error: &Self| error.message.contains("pg_hba.conf");
        !is_unoffered(self) && (is_unoffered(other) || !is_unlisted(self))
    }

    /// Keeps the server's message. Only for statements that read no row, such as a `PREPARE`.
    pub fn verbatim(error: tokio_postgres::Error) -> Self {
        let Some(db) = error.as_db_error().filter(|db| !has_met_a_drop(db)) else {
            return error.into();
        };
        let hint = match db.routine() {
            Some("check_enable_rls") => Some(HIDDEN_ROWS),
            _ => db.hint(),
        };
        let message = match hint {
            Some(hint) => format!("{}. {hint}", db.message()),
            None => db.message().to_owned(),
        };
        Self::new(classify(db.code().code()), message)
    }
}

impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Self {
        Self::from(&error)
    }
}

impl From<&tokio_postgres::Error> for Error {
    fn from(error: &tokio_postgres::Error) -> Self {
        if let Some(db) = error.as_db_error() {
            if has_met_a_drop(db) {
                let why = "a table or index was dropped while it was being looked at; try again";
                return Self::new(ErrorClass::Contention, why);
            }
            let class = match classify(db.code().code()) {
                ErrorClass::Data | ErrorClass::Other if was_raised(db) => ErrorClass::Refused,
                // The session is well: a foreign server, the disk or memory failed one statement.
                ErrorClass::Unavailable
                    if db.parsed_severity() == Some(Severity::Error)
                        && *db.code() != SqlState::READ_ONLY_SQL_TRANSACTION =>
                {
                    ErrorClass::Contention
                }
                class => class,
            };
            return Self::new(class, describe(db));
        }
        let cause = std::error::Error::source(error);
        let message = cause.map_or_else(|| error.to_string(), |cause| format!("{error}: {cause}"));
        Self::new(classify_by_text(&message), message)
    }
}

impl From<deadpool_postgres::PoolError> for Error {
    fn from(error: deadpool_postgres::PoolError) -> Self {
        match error {
            deadpool_postgres::PoolError::Backend(error) => error.into(),
            other => Self::new(ErrorClass::Unavailable, other.to_string()),
        }
    }
}

/// A fault in the connection settings. `problem` must not repeat them, as they may hold a password.
pub(crate) fn invalid_url(problem: impl std::fmt::Display) -> Error {
    Error::new(ErrorClass::Access, format!("the database URL {problem}"))
}

/// The library does not expose the kind of its own errors, so their text has to tell.
fn classify_by_text(message: &str) -> ErrorClass {
    let mentions = |signs: &[&str]| signs.iter().any(|sign| message.contains(sign));
    if mentions(&["TLS handshake", "configuration", "authentication"]) {
        ErrorClass::Access
    } else if mentions(&["number of rows", "serializing"]) {
        ErrorClass::Other
    } else {
        ErrorClass::Unavailable
    }
}

pub(crate) fn classify(code: &str) -> ErrorClass {
    match (code, code.get(..2).unwrap_or_default()) {
        ("55P03", _) | (_, "40") => ErrorClass::Contention,
        // A statement that was sent along with this one has failed, and a new try shows how.
        ("25P02", _) => ErrorClass::Contention,
        ("57014" | "53200" | "53400", _) => ErrorClass::Other,
        ("55006" | "25006", _) | (_, "08" | "53" | "57" | "58") => ErrorClass::Unavailable,
        ("42501", _) | (_, "28" | "3D") => ErrorClass::Access,
        (_, "23" | "44") => ErrorClass::Refused,
        (_, "22") => ErrorClass::Data,
        (_, "42" | "3F" | "0A") => ErrorClass::Schema,
        _ => ErrorClass::Other,
    }
}

/// The catalog's functions report that as an internal error, whose wording is never translated.
fn has_met_a_drop(db: &DbError) -> bool {
    let starts = [
        "could not open relation with OID",
        "cache lookup failed for relation",
        "cache lookup failed for index",
        "cache lookup failed for attribute",
    ];
    *db.code() == SqlState::INTERNAL_ERROR
        && !was_raised(db)
        && starts.iter().any(|start| db.message().starts_with(start))
}

fn was_raised(db: &DbError) -> bool {
    matches!(db.routine(), Some("exec_stmt_raise" | "exec_stmt_assert"))
}

fn describe(db: &DbError) -> String {
    let code = db.code().code();
    let fixed_wording = match code.get(..2).unwrap_or_default() {
        "08" | "23" | "25" | "28" | "3D" | "40" | "53" | "55" | "57" => true,
        "42" | "3F" | "0A" => db.position().is_some() || code == "42501",
        _ => false,
    };
    let from_the_server_itself = db.where_().is_none() || code == "55P03" || code == "40P01";
    if fixed_wording && from_the_server_itself && !was_raised(db) {
        return db.message().to_owned();
    }
    let mut text = format!("{} (SQLSTATE {code})", condition(db));
    if !was_raised(db) {
        let objects =
            [("constraint", db.constraint()), ("table", db.table()), ("column", db.column())];
        for (what, name) in objects {
            if let Some(name) = name {
                let _ = write!(text, ", {what} \"{name}\"");
            }
        }
    }
    text + "; the server's log has the message, which may quote data"
}

fn condition(db: &DbError) -> &'static str {
    if was_raised(db) {
        return "a trigger or function raised an exception";
    }
    match db.code().code() {
        "21000" => "a subquery returned more than one row",
        "22001" => "a value is too long for its column",
        "22003" => "a number is out of range",
        "22007" | "22008" | "22P02" => "a value is not valid for its type",
        "22021" => "a value holds bytes that are not UTF-8",
        "22P05" => "a character cannot be converted between UTF-8 and the database's encoding",
        "22012" => "division by zero",
        "42501" => "permission denied",
        code if code.starts_with("22") => "a value was refused",
        code if code.starts_with("23") => "a constraint was violated",
        code if code.starts_with("42") => "a name or type does not match the schema",
        _ => "PostgreSQL reported an error",
    }
}
