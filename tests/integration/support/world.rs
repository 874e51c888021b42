use std::io::Write;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock, Mutex};

use p2e2_postgres::PrivateServer;
use postgres::{Client, NoTls, SimpleQueryMessage};
use serde_json::{Value, json};

use super::{PATIENCE, eventually, target, text};

pub const TOKEN: &str = "the-test-token";

static SHARED: LazyLock<Arc<PrivateServer>> = LazyLock::new(|| private_server(""));
static DATABASES: AtomicUsize = AtomicUsize::new(0);

/// A server of a test's own, for those that stop it or change its settings.
pub fn private_server(settings: &str) -> Arc<PrivateServer> {
    let roomy =
        "fsync = off\nmax_connections = 400\nmax_replication_slots = 64\nmax_wal_senders = 64";
    Arc::new(PrivateServer::start(&format!("{roomy}\n{settings}")).unwrap())
}

pub struct Output {
    pub code: i32,
    pub out: String,
    pub err: String,
}

pub struct World {
    pub server: Arc<PrivateServer>,
    pub database: String,
    /// What the daemon connects to.
    pub url: String,
    owns_database: bool,
    folder: tempfile::TempDir,
    client: Mutex<Option<Client>>,
    daemon: Mutex<Option<Child>>,
    agent: ureq::Agent,
}

impl World {
    pub fn new(schema: &str) -> Self {
        Self::on(SHARED.clone(), schema)
    }

    pub fn on(server: Arc<PrivateServer>, schema: &str) -> Self {
        let database = format!("test_{}", DATABASES.fetch_add(1, Ordering::Relaxed));
        Client::connect(&server.url("postgres"), NoTls)
            .unwrap()
            .batch_execute(&format!("CREATE DATABASE {database}"))
            .unwrap();
        let mut world = Self::at(server, database);
        world.owns_database = true;
        world.sql(schema);
        world
    }

    /// Another folder and daemon for a database that exists.
    pub fn at(server: Arc<PrivateServer>, database: String) -> Self {
        let agent = ureq::Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None)
            .timeout_global(Some(PATIENCE))
            .build()
            .into();
        let world = Self {
            url: server.url(&database),
            server,
            database,
            owns_database: false,
            folder: tempfile::tempdir().unwrap(),
            client: None.into(),
            daemon: None.into(),
            agent,
        };
        std::fs::create_dir(world.path("failpoints")).unwrap();
        world
    }

    pub fn running(schema: &str, config: &str) -> Self {
        let world = Self::new(schema);
        world.configure(config).start();
        world
    }

    /// Makes the daemon connect as a new role that has these tables and nothing else. Returns it.
    pub fn use_role_that_owns(&mut self, tables: &str) -> String {
        let database = &self.database;
        let role = format!("{database}_daemon");
        self.sql(&format!(
            "CREATE ROLE {role} LOGIN REPLICATION PASSWORD 'p'; GRANT CREATE ON DATABASE {database} TO {role}"
        ));
        for table in tables.split(", ") {
            self.sql(&format!("ALTER TABLE {table} OWNER TO {role}"));
        }
        self.url = format!("postgres://{role}:p@127.0.0.1:{}/{database}", self.server.port());
        role
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&std::fs::read(self.path(name)).unwrap_or_default()).into_owned()
    }

    /// Keys before the first section belong to `[http]`. The text starts at line 6.
    pub fn configure(&self, config: &str) -> &Self {
        self.write("p2e2.toml", format!("[database]\nurl = '${{URL}}'\n[http]\nlisten = '127.0.0.1:0'\ntoken = '{TOKEN}'\n{config}"));
        self
    }

    pub fn connect(&self) -> Client {
        Client::connect(&self.server.url(&self.database), NoTls).unwrap()
    }

    pub fn try_rows(&self, sql: &str) -> Result<Vec<String>, String> {
        let mut client = self.client.lock().unwrap();
        client.take_if(|client| client.check_connection().is_err());
        let messages = client.get_or_insert_with(|| self.connect()).simple_query(sql);
        let messages = messages
            .map_err(|error| error.as_db_error().map_or(error.to_string(), ToString::to_string))?;
        let line = |message: &SimpleQueryMessage| match message {
            SimpleQueryMessage::Row(row) => Some(
                (0..row.len())
                    .map(|column| row.get(column).unwrap_or("NULL"))
                    .collect::<Vec<_>>()
                    .join("|"),
            ),
            _ => None,
        };
        Ok(messages.iter().filter_map(line).collect())
    }

    /// Runs `sql` as one transaction, and returns its rows as `value|value`.
    #[track_caller]
    pub fn sql(&self, sql: &str) -> Vec<String> {
        self.try_rows(sql).unwrap_or_else(|error| panic!("{error}\nin: {sql:.300}"))
    }

    #[track_caller]
    pub fn one(&self, sql: &str) -> String {
        self.sql(sql).join("\n")
    }

    /// Runs each line as a transaction of its own.
    #[track_caller]
    pub fn each(&self, lines: &str) {
        for line in lines.lines() {
            self.sql(line);
        }
    }

    #[track_caller]
    pub fn wait_for(&self, sql: &str, expected: &str) {
        eventually(&format!("`{sql}` gives {expected}"), || self.one(sql) == expected);
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        // With that signal ignored, a write past a limit on file size fails as on a full disk.
        let mut command = Command::new("sh");
        command.args(["-c", "trap '' XFSZ; exec \"$@\"", "sh", env!("CARGO_BIN_EXE_p2e2")]);
        command
            .args(arguments)
            .current_dir(self.folder.path())
            .env("URL", &self.url)
            .env("P2E2_FAILPOINTS", self.path("failpoints"));
        command.env("P2E2_LOG", "trace").env_remove("P2E2_CONFIG").env_remove("DATABASE_URL");
        command
    }

    /// Runs a command whose arguments hold no spaces.
    pub fn cli(&self, line: &str) -> Output {
        self.cli_with(&line.split(' ').collect::<Vec<_>>(), "")
    }

    pub fn cli_with(&self, arguments: &[&str], input: &str) -> Output {
        let mut child = self
            .command(arguments)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let _ = child.stdin.take().unwrap().write_all(input.as_bytes());
        let output = child.wait_with_output().unwrap();
        let out = String::from_utf8(output.stdout).unwrap();
        let err = String::from_utf8(output.stderr).unwrap();
        Output { code: output.status.code().unwrap(), out, err }
    }

    /// What a command prints, if it succeeds.
    #[track_caller]
    pub fn ok(&self, line: &str) -> String {
        let output = self.cli(line);
        assert_eq!(output.code, 0, "p2e2 {line}: {}{}", output.out, output.err);
        output.out
    }

    pub fn spawn(&self) {
        let _ = std::fs::remove_file(self.path("p2e2-state/address"));
        let log =
            std::fs::OpenOptions::new().create(true).append(true).open(self.path("log")).unwrap();
        let former = self
            .daemon
            .lock()
            .unwrap()
            .replace(self.command(&["run"]).stderr(log).spawn().unwrap());
        assert!(former.is_none(), "a daemon is running already");
    }

    #[track_caller]
    pub fn start(&self) {
        self.spawn();
        self.wait_until_ready();
    }

    #[track_caller]
    pub fn wait_until_ready(&self) {
        eventually("the daemon is ready", || {
            assert!(self.is_alive(), "the daemon has exited");
            self.try_call("GET", "/readyz", "", "").is_some_and(|(status, _)| status == 200)
        });
    }

    pub fn is_alive(&self) -> bool {
        self.daemon
            .lock()
            .unwrap()
            .as_mut()
            .is_some_and(|daemon| daemon.try_wait().unwrap().is_none())
    }

    pub fn process_id(&self) -> u32 {
        self.daemon.lock().unwrap().as_ref().unwrap().id()
    }

    pub fn signal(&self, name: &str) {
        assert!(
            Command::new("sh")
                .args(["-c", &format!("kill -{name} {}", self.process_id())])
                .status()
                .unwrap()
                .success()
        );
    }

    /// Sends SIGTERM, and expects a clean exit.
    pub fn stop(&self) {
        self.signal("TERM");
        eventually("the daemon has stopped", || !self.is_alive());
        assert!(self.daemon.lock().unwrap().take().unwrap().wait().unwrap().success());
    }

    pub fn kill(&self) {
        if let Some(mut daemon) =
            self.daemon.lock().unwrap_or_else(|poisoned| poisoned.into_inner()).take()
        {
            let _ = daemon.kill();
            daemon.wait().unwrap();
        }
    }

    pub fn restart_with(&self, config: &str) {
        self.stop();
        self.configure(config).start();
    }

    /// Makes the daemon `abort`, `error` or `pause` when it next gets to a failpoint.
    pub fn arm(&self, failpoint: &str, action: &str) {
        let _ = std::fs::remove_file(self.path(&format!("failpoints/{failpoint}.hit")));
        self.write(&format!("failpoints/{failpoint}"), action);
    }

    pub fn has_hit(&self, failpoint: &str) -> bool {
        self.path(&format!("failpoints/{failpoint}.hit")).exists()
    }

    #[track_caller]
    pub fn wait_until_hit(&self, failpoint: &str) {
        eventually(&format!("the daemon reaches {failpoint}"), || self.has_hit(failpoint));
    }

    pub fn resume(&self, failpoint: &str) {
        std::fs::remove_file(self.path(&format!("failpoints/{failpoint}.hit"))).unwrap();
    }

    pub fn address(&self) -> String {
        self.read("p2e2-state/address")
    }

    pub fn try_call(
        &self,
        method: &str,
        path: &str,
        token: &str,
        body: &str,
    ) -> Option<(u16, String)> {
        let request = ureq::http::Request::builder()
            .method(method)
            .uri(format!("http://{}{path}", self.address()));
        let mut response = self
            .agent
            .run(request.header("Authorization", format!("Bearer {token}")).body(body).ok()?)
            .ok()?;
        let body = response.body_mut().with_config().limit(1 << 30).read_to_vec().ok()?;
        Some((response.status().as_u16(), String::from_utf8_lossy(&body).into_owned()))
    }

    pub fn try_json(&self, method: &str, path: &str, body: &Value) -> Option<(u16, Value)> {
        let (status, answer) = self.try_call(
            method,
            path,
            TOKEN,
            &if body.is_null() { String::new() } else { body.to_string() },
        )?;
        Some((status, serde_json::from_str(&answer).unwrap_or(Value::String(answer))))
    }

    #[track_caller]
    pub fn call(&self, method: &str, path: &str, body: Value) -> (u16, Value) {
        self.try_json(method, path, &body).expect("the daemon does not answer")
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        let (status, answer) = self.call("GET", path, Value::Null);
        assert_eq!(status, 200, "{answer}");
        answer
    }

    #[track_caller]
    pub fn post(&self, path: &str, body: Value) -> Value {
        let (status, answer) = self.call("POST", path, body);
        assert!(status < 300, "{answer}");
        answer
    }

    #[track_caller]
    pub fn plan(&self, spot: &str) -> Value {
        self.post("/v1/plans", json!({ "targets": [target(spot)] }))
    }

    /// Erases at once, and waits.
    #[track_caller]
    pub fn erase(&self, spot: &str) -> Value {
        self.post("/v1/requests", json!({ "targets": [target(spot)], "now": true, "wait": true }))
    }

    /// Files a request, and returns its id.
    #[track_caller]
    pub fn file(&self, spot: &str) -> String {
        text(&self.post("/v1/requests", json!({ "targets": [target(spot)] }))["id"]).to_owned()
    }

    #[track_caller]
    pub fn outcome(&self, id: &str) -> Value {
        self.get(&format!("/v1/requests/{id}?wait=true"))
    }

    /// Runs a waiting request now.
    #[track_caller]
    pub fn hurry(&self, id: &str) -> Value {
        self.post(&format!("/v1/requests/{id}/retry"), Value::Null);
        self.outcome(id)
    }

    /// The value of one series, such as `p2e2_gaps_total`.
    #[track_caller]
    pub fn metric(&self, series: &str) -> f64 {
        let metrics = self.get("/metrics");
        text(&metrics)
            .lines()
            .find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
            .expect(series)
    }
}

impl Drop for World {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.read("log");
            eprintln!(
                "the daemon's log ends:\n{}",
                &log[log.floor_char_boundary(log.len().saturating_sub(3000))..]
            );
        } else if let Ok(mut client) = Client::connect(&self.server.url("postgres"), NoTls)
            && self.owns_database
        {
            // Slots are few, and an idle one keeps every later test's log.
            let idle = "SELECT pg_terminate_backend(active_pid, 1000), pg_drop_replication_slot(slot_name) FROM pg_replication_slots WHERE database = $1";
            let _ = client.execute(idle, &[&self.database]);
        }
    }
}
