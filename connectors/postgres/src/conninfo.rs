//! Connection settings as libpq reads them: a URL or `key=value` pairs, then `PG*` variables,
//! then the password file. Errors name the setting and never repeat the text, which may hold a
//! password.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use percent_encoding::percent_decode_str;

use crate::tls::{SslMode, Tls};
use crate::{Error, ErrorClass};

const KEYWORDS: [(&str, &str); 14] = [
    ("hostaddr", "PGHOSTADDR"),
    ("host", "PGHOST"),
    ("port", "PGPORT"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("passfile", "PGPASSFILE"),
    ("dbname", "PGDATABASE"),
    ("options", "PGOPTIONS"),
    ("application_name", "PGAPPNAME"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
];

/// Accepted so that a URL written for other clients works. p2e2 always wants the primary, UTF-8
/// and keepalives, and its replication client cannot bind channels.
const IGNORED: [&str; 12] = [
    "channel_binding",
    "sslsni",
    "sslcompression",
    "tcp_user_timeout",
    "target_session_attrs",
    "client_encoding",
    "gssencmode",
    "fallback_application_name",
    "keepalives",
    "keepalives_idle",
    "keepalives_interval",
    "keepalives_count",
];

type Pairs = BTreeMap<String, String>;

/// Where and how to connect. No `Debug`: it holds the password.
#[derive(Clone)]
pub struct ConnectInfo {
    pub(crate) servers: Vec<(String, u16)>,
    pub(crate) user: String,
    pub(crate) password: Option<String>,
    pub(crate) database: String,
    pub(crate) options: String,
    pub(crate) application_name: String,
    pub(crate) connect_timeout: Duration,
    pub(crate) tls: Tls,
}

impl ConnectInfo {
    /// Reads `text`. Relative certificate paths start at `base`.
    pub fn parse(text: &str, base: &Path) -> Result<Self, Error> {
        Self::resolve(text, base, |name| std::env::var(name).ok())
    }

    fn resolve(
        text: &str,
        base: &Path,
        env: impl Fn(&str) -> Option<String>,
    ) -> Result<Self, Error> {
        let mut pairs = pairs(text)?;
        pairs.retain(|key, value| !value.is_empty() && !IGNORED.contains(&key.as_str()));
        if pairs.keys().any(|key| KEYWORDS.iter().all(|(known, _)| known != key)) {
            let known = KEYWORDS.map(|(keyword, _)| keyword).join(", ");
            return Err(invalid(format!("has a setting other than {known}")));
        }
        let get = |key: &str| {
            let (_, variable) = KEYWORDS.iter().find(|(known, _)| *known == key)?;
            let given = pairs.get(key).cloned();
            given.or_else(|| env(variable)).filter(|value| !value.is_empty())
        };
        let path = |key: &str| get(key).map(|path| base.join(path));
        let home_file = |name: &str| {
            let file = PathBuf::from(env("HOME")?).join(name);
            file.exists().then_some(file)
        };
        let user = get("user").or_else(system_user).unwrap_or("postgres".into());
        let timeout = get("connect_timeout").map_or(Ok(10), |seconds| seconds.parse::<u64>());
        let timeout = timeout.map_err(|_| invalid("needs whole seconds in connect_timeout"))?;
        let mut info = Self {
            servers: servers(get("hostaddr").or(get("host")), get("port"))?,
            database: get("dbname").unwrap_or(user.clone()),
            user,
            password: get("password"),
            options: get("options").unwrap_or_default(),
            application_name: get("application_name").unwrap_or("p2e2".into()),
            connect_timeout: Duration::from_secs(if timeout == 0 { 3600 } else { timeout }),
            tls: Tls {
                mode: SslMode::parse(get("sslmode").as_deref().unwrap_or("prefer"))?,
                root_certificates: match get("sslrootcert").as_deref() {
                    Some("system") => None,
                    _ => path("sslrootcert").or_else(|| home_file(".postgresql/root.crt")),
                },
                certificate: path("sslcert"),
                key: path("sslkey"),
            },
        };
        if info.password.is_none() {
            let file = path("passfile").or_else(|| home_file(".pgpass"));
            info.password = file.and_then(|file| info.password_from(&file));
        }
        Ok(info)
    }

    /// `text` with its password taken out, if it holds one.
    pub fn without_password(text: &str) -> Option<String> {
        let mut pairs = pairs(text).ok()?;
        pairs.remove("password").filter(|password| !password.is_empty())?;
        let pair = |(key, value): (&String, &String)| {
            format!("{key}='{}'", value.replace('\\', "\\\\").replace('\'', "\\'"))
        };
        Some(
            pairs
                .iter()
                .filter(|(_, value)| !value.is_empty())
                .map(pair)
                .collect::<Vec<_>>()
                .join(" "),
        )
    }

    /// The server and role, for messages.
    pub fn describe(&self) -> String {
        let (host, port) = &self.servers[0];
        format!("{}@{host}:{port}/{}", self.user, self.database)
    }

    fn password_from(&self, file: &Path) -> Option<String> {
        let (host, port) = &self.servers[0];
        let host = if host.starts_with('/') { "localhost" } else { host };
        let wanted = [host, &port.to_string(), &self.database, &self.user];
        std::fs::read_to_string(file).ok()?.lines().find_map(|line| {
            let mut fields = password_file_fields(line).into_iter();
            let mut fits = |want: &&str| fields.next().is_some_and(|f| f == "*" || f == *want);
            wanted.iter().all(&mut fits).then(|| fields.next())?
        })
    }
}

pub(crate) fn invalid(problem: impl std::fmt::Display) -> Error {
    Error::new(ErrorClass::Access, format!("the database URL {problem}"))
}

fn system_user() -> Option<String> {
    Some(nix::unistd::User::from_uid(nix::unistd::geteuid()).ok()??.name)
}

fn servers(hosts: Option<String>, ports: Option<String>) -> Result<Vec<(String, u16)>, Error> {
    let ports = ports.unwrap_or_default();
    let ports: Vec<&str> = ports.split(',').collect();
    let server = |(index, host): (usize, &str)| {
        let port = match *ports.get(index).unwrap_or(&ports[0]) {
            "" => 5432,
            port => port.parse().map_err(|_| {
                invalid("has a port that is no number; write / ? @ in a password as %2F %3F %40")
            })?,
        };
        let sockets = ["/var/run/postgresql", "/tmp"];
        let listens = |dir: &&str| Path::new(&format!("{dir}/.s.PGSQL.{port}")).exists();
        let host = match host {
            "" => sockets.into_iter().find(listens).unwrap_or("localhost"),
            host => host,
        };
        Ok((host.to_owned(), port))
    };
    hosts.unwrap_or_default().split(',').enumerate().map(server).collect()
}

fn pairs(text: &str) -> Result<Pairs, Error> {
    match text.trim().split_once("://") {
        Some(("postgres" | "postgresql", rest)) => url_pairs(rest),
        _ => keyword_pairs(text),
    }
}

fn url_pairs(url: &str) -> Result<Pairs, Error> {
    let mut pairs = Pairs::new();
    let mut put = |key: &str, value: &str| {
        let value = percent_decode_str(value).decode_utf8();
        let value = value.map_err(|_| invalid("has a %-escape that is not UTF-8"))?;
        pairs.insert(key.to_owned(), value.into_owned());
        Ok::<_, Error>(())
    };
    let path_start = url.find('/').unwrap_or(url.len());
    let (login, rest) = match url[..path_start].rfind('@') {
        Some(at) => (&url[..at], &url[at + 1..]),
        None => ("", url),
    };
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (addresses, database) = rest.split_once('/').unwrap_or((rest, ""));
    if database.contains('@') {
        return Err(invalid(
            "has an @ in the database's name; write / ? @ in a password as %2F %3F %40",
        ));
    }
    let (hosts, ports): (Vec<_>, Vec<_>) = addresses.split(',').map(host_and_port).unzip();
    put("user", user)?;
    put("password", password)?;
    put("dbname", database)?;
    put("host", &hosts.join(","))?;
    put("port", &ports.join(","))?;
    for setting in query.split('&').filter(|setting| !setting.is_empty()) {
        let (key, value) = setting.split_once('=').ok_or(invalid("lacks = after a setting"))?;
        put(key, value)?;
    }
    Ok(pairs)
}

fn host_and_port(address: &str) -> (&str, &str) {
    match address.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((host, port)) => (host, port.trim_start_matches(':')),
        None => address.split_once(':').unwrap_or((address, "")),
    }
}

fn keyword_pairs(text: &str) -> Result<Pairs, Error> {
    let malformed = || invalid("must read postgres://user@host/database, or host=… dbname=…");
    let mut pairs = Pairs::new();
    let mut rest = text.trim();
    while !rest.is_empty() {
        let (key, after) = rest.split_once('=').ok_or_else(malformed)?;
        let after = after.trim_start();
        let quoted = after.starts_with('\'');
        let mut chars = after[usize::from(quoted)..].chars();
        let mut value = String::new();
        loop {
            match chars.next() {
                Some('\\') => value.extend(chars.next()),
                Some('\'') if quoted => break,
                Some(c) if quoted || !c.is_whitespace() => value.push(c),
                None if quoted => return Err(malformed()),
                _ => break,
            }
        }
        pairs.insert(key.trim().to_owned(), value);
        rest = chars.as_str().trim_start();
    }
    Ok(pairs)
}

fn password_file_fields(line: &str) -> Vec<String> {
    let (mut fields, mut field) = (Vec::new(), String::new());
    let mut chars = line.chars();
    while let Some(c) = chars.next() {
        match c {
            '\\' => field.extend(chars.next()),
            ':' => fields.push(std::mem::take(&mut field)),
            c => field.push(c),
        }
    }
    fields.push(field);
    fields
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str, env: &[(&str, &str)]) -> Result<ConnectInfo, Error> {
        let env = |name: &str| Some(env.iter().find(|(key, _)| *key == name)?.1.to_owned());
        ConnectInfo::resolve(text, Path::new("/etc"), env)
    }

    #[test]
    fn a_url_is_decoded() {
        let url = "postgresql://a%20b:p@s%2F@[::1]:6,h/shop?sslmode=verify-ca&sslrootcert=ca.pem";
        let info = read(url, &[]).unwrap();
        assert_eq!(info.servers, [("::1".into(), 6), ("h".into(), 5432)]);
        assert_eq!((&*info.user, info.password.as_deref()), ("a b", Some("p@s/")));
        assert_eq!(info.tls.root_certificates, Some("/etc/ca.pem".into()));
    }

    #[test]
    fn the_environment_fills_only_what_is_missing() {
        let env = [("PGHOST", "other"), ("PGPORT", "7"), ("PGUSER", "u")];
        let info = read(r"host = db password='a \' b'", &env).unwrap();
        assert_eq!(info.describe(), "u@db:7/u");
        assert_eq!(info.password.as_deref(), Some("a ' b"));
    }

    #[test]
    fn the_password_file_is_matched_by_server_and_role() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "db:*:*:other:no\n*:5432:shop:u:a\\:b\n").unwrap();
        let env = [("PGPASSFILE", file.path().to_str().unwrap())];
        let info = read("postgres://u@db/shop", &env).unwrap();
        assert_eq!(info.password.as_deref(), Some("a:b"));
    }

    #[test]
    fn errors_do_not_repeat_the_text() {
        for text in [
            "postgres://u:hunter/2@h/d",
            "postgres://u:/hunter@h/d",
            "password=a hunter=2",
            "hunter",
            "mysql://hunter",
        ] {
            let message = read(text, &[]).err().unwrap().to_string();
            assert!(!message.contains("hunter"), "{message}");
        }
    }
}
