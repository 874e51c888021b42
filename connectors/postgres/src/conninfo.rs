//! Connection settings as libpq reads them: a URL or `key=value` pairs, then `PG*` variables,
//! then the password file. Errors name the setting and never repeat the text, which may hold a
//! password.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use percent_encoding::percent_decode_str;

use crate::Error;
use crate::error::invalid_url;
use crate::tls::{SslMode, Tls, system_roots};

/// Each setting, and the environment variable that stands in for it.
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

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Server {
    /// A name, an address, or the folder of a Unix socket.
    pub host: String,
    /// Where to connect instead. `host` is then only the name for TLS and the password file.
    pub address: Option<IpAddr>,
    pub port: u16,
}

impl Server {
    pub fn is_socket(&self) -> bool {
        self.host.starts_with('/')
    }

    /// What to connect to.
    pub fn destination(&self) -> String {
        self.address.map_or_else(|| self.host.clone(), |address| address.to_string())
    }
}

/// Where and how to connect. No `Debug`: it holds the password.
#[derive(Clone)]
pub struct ConnectInfo {
    pub(crate) servers: Vec<Server>,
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
            return Err(invalid_url(format!("has a setting other than {known}")));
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
        let timeout = timeout.map_err(|_| invalid_url("needs whole seconds in connect_timeout"))?;
        let trusts_system = get("sslrootcert").as_deref() == Some("system");
        let mode = ssl_mode(get("sslmode"), trusts_system)?;
        let system_file = || env("SSL_CERT_FILE").map(PathBuf::from).or_else(system_roots);
        let own_file = path("sslrootcert").or_else(|| home_file(".postgresql/root.crt"));
        let root_certificates = match own_file {
            _ if trusts_system => system_file(),
            None if mode == SslMode::VerifyFull => system_file(),
            file => file,
        };
        let mut info = Self {
            servers: servers(get("host"), get("hostaddr"), get("port"))?,
            database: get("dbname").unwrap_or(user.clone()),
            user,
            password: get("password"),
            options: get("options").unwrap_or_default(),
            application_name: get("application_name").unwrap_or("p2e2".into()),
            connect_timeout: Duration::from_secs(if timeout == 0 { 3600 } else { timeout }),
            tls: Tls { mode, root_certificates, certificate: path("sslcert"), key: path("sslkey") },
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
        pairs.retain(|_, value| !value.is_empty());
        pairs.remove("password")?;
        let mut settings = Vec::new();
        for (key, value) in &pairs {
            let escaped = value.replace('\\', "\\\\").replace('\'', "\\'");
            settings.push(format!("{key}='{escaped}'"));
        }
        Some(settings.join(" "))
    }

    /// The variables with which a libpq program connects in the same way. One is the password.
    pub fn environment(&self) -> Vec<(&'static str, OsString)> {
        let each = |part: fn(&Server) -> String| {
            Vec::from_iter(self.servers.iter().map(part)).join(",").into()
        };
        let mut variables: Vec<(&str, OsString)> = vec![
            ("PGHOST", each(|server| server.host.clone())),
            (
                "PGHOSTADDR",
                each(|server| server.address.map(|it| it.to_string()).unwrap_or_default()),
            ),
            ("PGPORT", each(|server| server.port.to_string())),
            ("PGUSER", self.user.clone().into()),
            ("PGDATABASE", self.database.clone().into()),
            ("PGOPTIONS", self.options.clone().into()),
            ("PGCONNECT_TIMEOUT", self.connect_timeout.as_secs().to_string().into()),
            ("PGSSLMODE", self.tls.mode.name().into()),
            ("PGTARGETSESSIONATTRS", "read-write".into()),
        ];
        variables.extend(self.password.as_ref().map(|password| ("PGPASSWORD", password.into())));
        let Tls { root_certificates, certificate, key, .. } = &self.tls;
        for (name, file) in
            [("PGSSLROOTCERT", root_certificates), ("PGSSLCERT", certificate), ("PGSSLKEY", key)]
        {
            variables.extend(file.as_ref().map(|file| (name, file.into())));
        }
        variables
    }

    /// The server and role, for messages.
    pub fn describe(&self) -> String {
        let Server { host, port, .. } = &self.servers[0];
        format!("{}@{host}:{port}/{}", self.user, self.database)
    }

    fn password_from(&self, file: &Path) -> Option<String> {
        let server = &self.servers[0];
        let host = if server.is_socket() { "localhost" } else { &server.host };
        let wanted = [host, &server.port.to_string(), &self.database, &self.user];
        for line in std::fs::read_to_string(file).ok()?.lines() {
            // A line reads host:port:database:user:password.
            let fields = password_file_fields(line);
            let fits = fields.iter().zip(wanted).all(|(field, want)| field == "*" || field == want);
            if fits && let Some(password) = fields.get(wanted.len()) {
                return Some(password.clone());
            }
        }
        None
    }
}

fn system_user() -> Option<String> {
    Some(nix::unistd::User::from_uid(nix::unistd::geteuid()).ok()??.name)
}

/// Anyone can get a certificate from a public authority, so there only the name proves anything.
fn ssl_mode(given: Option<String>, trusts_system: bool) -> Result<SslMode, Error> {
    let default = if trusts_system { "verify-full" } else { "prefer" };
    let mode = SslMode::parse(given.as_deref().unwrap_or(default))?;
    if trusts_system && mode != SslMode::VerifyFull {
        return Err(invalid_url("needs sslmode=verify-full with sslrootcert=system"));
    }
    Ok(mode)
}

fn servers(
    hosts: Option<String>,
    addresses: Option<String>,
    ports: Option<String>,
) -> Result<Vec<Server>, Error> {
    fn list(text: &Option<String>) -> Vec<&str> {
        text.iter().flat_map(|text| text.split(',')).collect()
    }
    let hosts = list(&hosts);
    let addresses = list(&addresses);
    let ports = list(&ports);
    if !hosts.is_empty() && !addresses.is_empty() && hosts.len() != addresses.len() {
        return Err(invalid_url("needs one hostaddr for each host"));
    }

    let mut servers = Vec::new();
    for index in 0..hosts.len().max(addresses.len()).max(1) {
        let port = parse_port(ports.get(index).or(ports.first()).unwrap_or(&""))?;
        let address = addresses.get(index).filter(|address| !address.is_empty());
        let address = address.map(|address| address.parse::<IpAddr>()).transpose();
        let address = address.map_err(|_| invalid_url("needs a numeric address in hostaddr"))?;
        let host = hosts.get(index).copied().unwrap_or_default();
        let host = match address {
            Some(address) if host.is_empty() || host.starts_with('/') => address.to_string(),
            None if host.is_empty() => default_host(port).to_owned(),
            _ => host.to_owned(),
        };
        servers.push(Server { host, address, port });
    }
    Ok(servers)
}

fn parse_port(text: &str) -> Result<u16, Error> {
    if text.is_empty() {
        return Ok(5432);
    }
    text.parse().map_err(|_| {
        invalid_url("has a port that is no number; write / ? @ in a password as %2F %3F %40")
    })
}

/// The folder of a local server's socket if there is one, and otherwise loopback.
fn default_host(port: u16) -> &'static str {
    let has_socket = |folder: &&str| Path::new(&format!("{folder}/.s.PGSQL.{port}")).exists();
    ["/var/run/postgresql", "/tmp"].into_iter().find(has_socket).unwrap_or("localhost")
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
        let value = value.map_err(|_| invalid_url("has a %-escape that is not UTF-8"))?;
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
        return Err(invalid_url(
            "has an @ in the database's name; write / ? @ in a password as %2F %3F %40",
        ));
    }
    let addresses: Vec<Address> = addresses.split(',').map(Address::split).collect();
    let hosts: Vec<&str> = addresses.iter().map(|address| address.host).collect();
    let ports: Vec<&str> = addresses.iter().map(|address| address.port).collect();
    put("user", user)?;
    put("password", password)?;
    put("dbname", database)?;
    put("host", &hosts.join(","))?;
    put("port", &ports.join(","))?;
    for setting in query.split('&').filter(|setting| !setting.is_empty()) {
        let (key, value) = setting.split_once('=').ok_or(invalid_url("lacks = after a setting"))?;
        put(key, value)?;
    }
    Ok(pairs)
}

/// One `host:port` of a URL, as written. Either part may be empty.
struct Address<'a> {
    host: &'a str,
    port: &'a str,
}

impl<'a> Address<'a> {
    fn split(text: &'a str) -> Self {
        // An IPv6 address has colons of its own, and so stands in brackets.
        if let Some((host, port)) = text.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            return Self { host, port: port.trim_start_matches(':') };
        }
        let (host, port) = text.split_once(':').unwrap_or((text, ""));
        Self { host, port }
    }
}

fn keyword_pairs(text: &str) -> Result<Pairs, Error> {
    let malformed = || invalid_url("must read postgres://user@host/database, or host=… dbname=…");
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
                Some('\\') => {
                    if let Some(escaped) = chars.next() {
                        value.push(escaped);
                    }
                }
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
    let mut fields = Vec::new();
    let mut field = String::new();
    let mut chars = line.chars();
    while let Some(c) = chars.next() {
        match c {
            '\\' => {
                if let Some(escaped) = chars.next() {
                    field.push(escaped);
                }
            }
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

    const URL: &str =
        "postgresql://a%20b:p@s%2F@[::1]:6,h/shop?sslmode=verify-ca&sslrootcert=ca.pem";
    const PAIRS: &str = r"host = db password='a \' b'";

    #[test]
    fn a_url_lists_servers_each_with_its_port() {
        let expected = [
            Server { host: "::1".into(), address: None, port: 6 },
            Server { host: "h".into(), address: None, port: 5432 },
        ];
        assert_eq!(read(URL, &[]).unwrap().servers, expected);
    }

    #[test]
    fn the_systems_roots_need_the_name_checked() {
        assert_eq!(read("sslrootcert=system", &[]).unwrap().tls.mode, SslMode::VerifyFull);
        assert!(read("sslrootcert=system sslmode=verify-ca", &[]).is_err());
        assert!(read("sslrootcert=system", &[("PGSSLMODE", "require")]).is_err());
    }

    #[test]
    fn each_host_has_its_own_address() {
        let servers = read("host=a,b hostaddr=127.0.0.1,", &[]).unwrap().servers;
        assert_eq!(servers.iter().map(Server::destination).collect::<Vec<_>>(), ["127.0.0.1", "b"]);
        assert!(read("host=a,b hostaddr=127.0.0.1", &[]).is_err());
    }

    #[test]
    fn the_login_in_a_url_is_decoded() {
        let info = read(URL, &[]).unwrap();
        assert_eq!(info.user, "a b");
        assert_eq!(info.password.as_deref(), Some("p@s/"));
    }

    #[test]
    fn certificate_paths_start_at_the_base_folder() {
        assert_eq!(read(URL, &[]).unwrap().tls.root_certificates, Some("/etc/ca.pem".into()));
    }

    #[test]
    fn the_environment_fills_only_what_is_missing() {
        let env = [("PGHOST", "other"), ("PGPORT", "7"), ("PGUSER", "u")];
        assert_eq!(read(PAIRS, &env).unwrap().describe(), "u@db:7/u");
    }

    #[test]
    fn a_quoted_value_keeps_its_spaces_and_escaped_quotes() {
        assert_eq!(read(PAIRS, &[]).unwrap().password.as_deref(), Some("a ' b"));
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
