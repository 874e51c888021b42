//! Headless Chromium, through WebDriver.

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use super::process::{Process, free_port};
use super::{World, eventually, text, until};

pub struct Browser {
    session: String,
    agent: ureq::Agent,
    _driver: Process,
}

impl Browser {
    pub fn open(world: &World) -> Self {
        let port = free_port();
        let driver = Process::start(
            Path::new("chromedriver"),
            &[&format!("--port={port}")],
            &world.path("chromedriver.log"),
        );
        eventually("chromedriver listens", || {
            std::net::TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        let agent =
            ureq::Agent::config_builder().http_status_as_error(false).proxy(None).build().into();
        let mut browser =
            Self { session: format!("http://127.0.0.1:{port}/session"), agent, _driver: driver };
        let profile = format!("--user-data-dir={}", world.path("chromium").display());
        let mut arguments = vec![
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            "--window-size=1360,1000",
            &profile,
        ];
        let is_root =
            std::os::unix::fs::MetadataExt::uid(&std::fs::metadata(world.path("")).unwrap()) == 0;
        if is_root {
            arguments.push("--no-sandbox");
        }
        let wanted = json!({ "goog:chromeOptions": { "args": arguments }, "goog:loggingPrefs": { "browser": "SEVERE" } });
        let session = browser.post("", json!({ "capabilities": { "alwaysMatch": wanted } }));
        browser.session = format!(
            "{}/{}",
            browser.session,
            session["sessionId"].as_str().unwrap_or_else(|| panic!("{session}"))
        );
        browser.post("/url", json!({ "url": format!("http://{}/", world.address()) }));
        browser
    }

    fn post(&self, path: &str, body: Value) -> Value {
        let mut response =
            self.agent.post(format!("{}{path}", self.session)).send(body.to_string()).unwrap();
        serde_json::from_str::<Value>(&response.body_mut().read_to_string().unwrap()).unwrap()["value"].take()
    }

    /// Tries until the element is there and stays long enough, as views are drawn again.
    fn act(&self, xpath: &str, action: &str, body: Value) {
        until(&format!("{xpath} takes a {action}"), || {
            let found = self.post("/element", json!({ "using": "xpath", "value": xpath }));
            let element = found.as_object().filter(|found| found.len() == 1)?.values().next()?;
            self.post(&format!("/element/{}/{action}", text(element)), body.clone())
                .is_null()
                .then_some(())
        });
    }

    /// Clicks the link, button, option or box whose text starts so.
    pub fn click(&self, label: &str) {
        self.act(&format!("//*[self::a or self::button or self::option or name() = 'text'][starts-with(., '{label}')]"), "click", json!({}));
    }

    pub fn type_into(&self, name: &str, text: &str) {
        let input = format!("//input[@name = '{name}']");
        self.act(&input, "clear", json!({}));
        self.act(&input, "value", json!({ "text": text }));
    }

    pub fn evaluate(&self, expression: &str) -> Value {
        self.post("/execute/sync", json!({ "script": format!("return {expression}"), "args": [] }))
    }

    #[track_caller]
    pub fn wait_for(&self, words: &str) {
        eventually(&format!("the page says {words}"), || {
            text(&self.evaluate("document.body.textContent")).contains(words)
        });
    }

    /// The number of pages that it would print on.
    pub fn printed_pages(&self, world: &World) -> usize {
        world.write("page.base64", text(&self.post("/print", json!({}))));
        let decoded = Command::new("base64").arg("-d").arg(world.path("page.base64")).output();
        let document = String::from_utf8_lossy(&decoded.unwrap().stdout).into_owned();
        document.matches("/Type /Page\n").count()
    }

    /// Saves a picture of the page, if `P2E2_SCREENSHOTS` names a folder.
    pub fn photograph(&self, name: &str) {
        let Some(folder) = std::env::var_os("P2E2_SCREENSHOTS") else { return };
        let mut response = self.agent.get(format!("{}/screenshot", self.session)).call().unwrap();
        let answer: Value = serde_json::from_reader(response.body_mut().as_reader()).unwrap();
        let picture = std::fs::File::create(Path::new(&folder).join(format!("{name}.png")));
        let mut decoder = Command::new("base64")
            .arg("-d")
            .stdin(Stdio::piped())
            .stdout(picture.unwrap())
            .spawn()
            .unwrap();
        decoder.stdin.take().unwrap().write_all(text(&answer["value"]).as_bytes()).unwrap();
        assert!(decoder.wait().unwrap().success());
    }

    pub fn errors(&self) -> Vec<String> {
        self.post("/se/log", json!({ "type": "browser" }))
            .as_array()
            .unwrap()
            .iter()
            .map(|entry| text(&entry["message"]).to_owned())
            .collect()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = self.agent.delete(&self.session).call();
    }
}
