//! Helper programs that tests start.

use std::net::TcpListener;
use std::path::Path;
use std::process::{Child, Command, Stdio};

/// A process that ends when this is dropped, or when the tests die.
pub struct Process(Child);

impl Process {
    pub fn start(program: &Path, arguments: &[&str], log: &Path) -> Self {
        let log = std::fs::OpenOptions::new().create(true).append(true).open(log).unwrap();
        let mut keeper = Command::new("sh");
        keeper
            .args(["-c", r#""$@" & read -r signal; kill -"${signal:-TERM}" $!; wait"#, "sh"])
            .arg(program)
            .args(arguments);
        Self(
            keeper
                .stdin(Stdio::piped())
                .stdout(log.try_clone().unwrap())
                .stderr(log)
                .spawn()
                .unwrap(),
        )
    }

    /// Ends it without a chance to tidy up.
    #[cfg(feature = "kafka")]
    pub fn crash(mut self) {
        use std::io::Write;
        writeln!(self.0.stdin.as_mut().unwrap(), "KILL").unwrap();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.0.wait().unwrap();
    }
}

pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}
