//! The settings of the daemon itself.

use std::collections::BTreeMap;
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::time::Duration;

use p2e2_postgres::{ConnectInfo, Limits};

use super::access::{NamedToken, bearer_token};
use super::reader::{Item, Section};
use crate::error::{Error, Result};
use crate::plan::Solver;
use crate::schedule::Method;
use crate::time::Period;

#[derive(Clone)]
pub struct Database {
    /// An error only for commands that connect, so that the others work without the variable.
    connection: Result<ConnectInfo>,
    pub name: Option<String>,
    pub limits: Limits,
}

impl Database {
    pub(super) fn read(root: &Section, file: Item) -> Result<Self> {
        let section =
            root.section("database", &["url", "name", "lock_timeout", "statement_timeout"])?;
        let connection = match section.get("url") {
            Some(url) => url.string().and_then(|text| {
                ConnectInfo::parse(&text, file.folder()).map_err(|error| url.place().error(error))
            }),
            None => Err(file
                .place()
                .error("add a [database] section with url = \"postgres://user@host/database\"")),
        };
        let timeout = |key: &str, default: Duration| {
            let given = section.read(key, Item::positive_period)?.map(Period::duration);
            Ok::<_, Error>(given.unwrap_or(default).min(Duration::from_secs(86_400)))
        };
        Ok(Self {
            connection,
            name: section.read("name", slot_name)?,
            limits: Limits {
                // Below PostgreSQL's deadlock_timeout, so that p2e2 gives way before the application must.
                lock: timeout("lock_timeout", Duration::from_millis(500))?,
                statement: timeout("statement_timeout", Duration::from_secs(60))?,
            },
        })
    }

    pub fn connection(&self) -> Result<&ConnectInfo> {
        self.connection.as_ref().map_err(Error::clone)
    }
}

fn slot_name(item: Item) -> Result<String> {
    let name = item.string()?.to_lowercase();
    let allowed = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    if !allowed || !(1..=63).contains(&name.len()) {
        let what = "be 1 to 63 letters, digits and underscores, as it names a replication slot";
        return Err(item.must(what));
    }
    Ok(name)
}

#[derive(Clone)]
pub struct State {
    pub dir: PathBuf,
    pub cache_bytes: u64,
    /// How long an erased value's fingerprint is kept, for `verify` to recognise its return.
    pub remember_erased: Period,
    /// Set if this daemon keeps an index of its own, also while another leads.
    pub member: Option<String>,
}

impl State {
    pub(super) fn read(root: &Section, folder: &Path) -> Result<Self> {
        let section = root.section("state", &["dir", "cache_mb", "remember_erased", "member"])?;
        let dir = section.read("dir", Item::path)?;
        let cache_mb = section.read("cache_mb", |item| item.number(1, 1 << 20))?;
        let remember_erased = section.read("remember_erased", Item::period)?;
        Ok(Self {
            dir: dir.unwrap_or(Self::default_folder(folder)),
            cache_bytes: cache_mb.unwrap_or(64) << 20,
            remember_erased: remember_erased.unwrap_or(Period::seconds(7 * 86_400)),
            member: section.read("member", member_name)?,
        })
    }

    pub(super) fn default_folder(folder: &Path) -> PathBuf {
        folder.join("p2e2-state")
    }
}

fn member_name(item: Item) -> Result<String> {
    let name = item.scalar()?.trim().to_lowercase();
    let allowed = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte));
    if !allowed || !(1..=63).contains(&name.len()) {
        return Err(item.must("be 1 to 63 letters, digits, hyphens, dots and underscores"));
    }
    Ok(name)
}

pub struct Http {
    pub listen: SocketAddr,
    pub token: Option<String>,
    pub read_token: Option<String>,
    pub tokens: Vec<NamedToken>,
    /// Where other members reach this one, if not at `listen`.
    pub advertise: Option<String>,
    pub tls: Option<TlsFiles>,
}

#[derive(Clone)]
pub struct TlsFiles {
    /// The whole chain, with the server's own certificate first.
    pub certificate: PathBuf,
    pub key: PathBuf,
}

impl Http {
    pub(super) fn read(root: &Section) -> Result<Self> {
        let keys = [
            "listen",
            "token",
            "read_token",
            "tokens",
            "advertise",
            "tls_cert",
            "tls_key",
            "allow_plaintext",
        ];
        let section = root.section("http", &keys)?;
        let tls = match (section.get("tls_cert"), section.get("tls_key")) {
            (Some(certificate), Some(key)) => {
                Some(TlsFiles { certificate: certificate.path()?, key: key.path()? })
            }
            (Some(one), None) | (None, Some(one)) => {
                return Err(one.must("come as a pair: tls_cert and tls_key"));
            }
            (None, None) => None,
        };
        let may_leave_loopback =
            section.read("allow_plaintext", Item::truth)? == Some(true) || tls.is_some();
        let listen = section.read("listen", |item| listen_address(item, may_leave_loopback))?;
        let token = section.read("token", bearer_token)?;
        let read_token = section.read("read_token", bearer_token)?;
        if token == read_token
            && let Some(item) = section.get("read_token")
        {
            return Err(item.must("differ from `token`"));
        }
        Ok(Self {
            listen: listen.unwrap_or(([127, 0, 0, 1], 7432).into()),
            tokens: NamedToken::read_all(&section, [&token, &read_token])?,
            advertise: section.read("advertise", host_and_port)?,
            token,
            read_token,
            tls,
        })
    }
}

fn host_and_port(item: Item) -> Result<String> {
    let text = item.string()?.trim().to_owned();
    let has_port = text.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    if has_port && text.is_ascii() {
        Ok(text)
    } else {
        Err(item.must("be a host and port, such as \"p2e2-a:7432\""))
    }
}

fn listen_address(item: Item, may_leave_loopback: bool) -> Result<SocketAddr> {
    let addresses = item.string()?.trim().to_socket_addrs().ok();
    let ipv4_first = addresses.and_then(|addresses| addresses.min_by_key(SocketAddr::is_ipv6));
    let Some(address) = ipv4_first else {
        return Err(item.must("be an address and port, such as \"127.0.0.1:7432\""));
    };
    if !address.ip().is_loopback() && !may_leave_loopback {
        return Err(item.must(
            "be a loopback address, or the token would travel in the clear; set tls_cert and tls_key, or allow_plaintext = true",
        ));
    }
    Ok(address)
}

pub struct Erasure {
    pub solver: Solver,
    pub solver_time_limit: Duration,
    pub grace: Period,
    pub max_cells: usize,
    /// The most targets in one transaction.
    pub batch_size: usize,
    pub max_pending: u64,
    /// A person's request with more steps waits for another person.
    pub approve_above: Option<u64>,
    pub scheduler: Method,
}

impl Erasure {
    pub(super) fn read(root: &Section) -> Result<Self> {
        let keys = [
            "solver",
            "solver_time_limit",
            "grace",
            "max_cells",
            "batch_size",
            "max_pending",
            "approve_above",
            "scheduler",
        ];
        let section = root.section("erasure", &keys)?;
        let count = |key: &str, default: u64| {
            Ok::<_, Error>(section.read(key, |item| item.number(1, 1 << 30))?.unwrap_or(default))
        };
        let solvers = Solver::ALL.map(|solver| (solver.name(), solver));
        let methods = [("fewest", Method::Fewest), ("overlap", Method::Overlap)];
        let time_limit =
            section.read("solver_time_limit", Item::period)?.unwrap_or(Period::seconds(5));
        Ok(Self {
            solver: section.read("solver", |item| item.choice(&solvers))?.unwrap_or(Solver::Auto),
            solver_time_limit: time_limit.duration(),
            grace: section.read("grace", Item::period)?.unwrap_or_default(),
            max_cells: count("max_cells", 1_000_000)? as usize,
            batch_size: count("batch_size", 2_000)? as usize,
            max_pending: count("max_pending", 100_000)?,
            approve_above: section.read("approve_above", |item| item.number(0, 1 << 30))?,
            scheduler: section
                .read("scheduler", |item| item.choice(&methods))?
                .unwrap_or(Method::Fewest),
        })
    }
}

pub struct Events {
    pub retain: Period,
}

impl Events {
    pub(super) fn read(root: &Section) -> Result<Self> {
        let retain = root.section("events", &["retain"])?.read("retain", Item::positive_period)?;
        Ok(Self { retain: retain.unwrap_or(Period::seconds(30 * 86_400)) })
    }
}

pub struct Requests {
    /// How long finished ones stay. `None` for ever.
    pub retain: Option<Period>,
}

impl Requests {
    pub(super) fn read(root: &Section) -> Result<Self> {
        let retain =
            root.section("requests", &["retain"])?.read("retain", Item::positive_period)?;
        Ok(Self { retain })
    }
}

/// No `Debug`: `properties` may hold a password.
#[derive(Clone)]
pub struct Kafka {
    pub brokers: String,
    pub changes: Vec<regex_lite::Regex>,
    pub slot: String,
    /// The connector's `topic.prefix`, where databases of one name share topics.
    pub connector: Option<String>,
    pub requests: Option<String>,
    pub events: Option<String>,
    pub dead_letters: Option<String>,
    pub group: Option<String>,
    pub properties: BTreeMap<String, String>,
}

impl Kafka {
    pub(super) fn read(item: Item) -> Result<Self> {
        let keys = [
            "brokers",
            "changes",
            "slot",
            "connector",
            "requests",
            "events",
            "dead_letters",
            "group",
            "properties",
        ];
        let section = item.section(&keys)?;
        if !cfg!(feature = "kafka") {
            return Err(item.must("be left out, as this p2e2 was built without the kafka feature"));
        }
        let brokers = section.list("brokers", Item::string)?.join(",");
        if brokers.is_empty() {
            return Err(item.must("have brokers = \"host:port\""));
        }
        let requests = section.read("requests", Item::string)?;
        let dead_letters = section.read("dead_letters", Item::string)?;
        let properties = section.read("properties", Item::flattened)?.unwrap_or_default();
        Ok(Self {
            brokers,
            changes: section.list("changes", topic_pattern)?,
            connector: section.read("connector", Item::string)?,
            slot: section.read("slot", slot_name)?.unwrap_or("debezium".into()),
            dead_letters: dead_letters.or(requests.as_ref().map(|topic| format!("{topic}.dead"))),
            requests,
            events: section.read("events", Item::string)?,
            group: section.read("group", Item::string)?,
            properties,
        })
    }
}

/// A name, or as in librdkafka a pattern if it starts with `^`.
fn topic_pattern(item: Item) -> Result<regex_lite::Regex> {
    let text = item.string()?;
    let pattern =
        if text.starts_with('^') { text } else { format!("^{}$", regex_lite::escape(&text)) };
    regex_lite::Regex::new(&pattern).map_err(|error| {
        item.must(format!("hold topic names, or patterns that start with ^: {error}"))
    })
}

#[cfg(feature = "kafka")]
impl Kafka {
    /// `name` is the group unless another is set.
    pub fn client(&self, name: &str) -> p2e2_kafka::Settings {
        let group = self.group.clone().unwrap_or(name.to_owned());
        p2e2_kafka::Settings {
            brokers: self.brokers.clone(),
            group,
            properties: self.properties.clone(),
        }
    }
}
