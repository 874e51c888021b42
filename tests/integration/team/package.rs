//! What the package is made of. Installing it needs root, so the tests only unpack it.

use std::os::unix::net::UnixDatagram;
use std::process::{Command, Stdio};
use std::time::Duration;

use super::*;

fn output(command: &mut Command) -> String {
    let output = command.stderr(Stdio::inherit()).output().unwrap();
    assert!(output.status.success(), "{command:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn the_deb_has_the_program_its_unit_and_its_manual() {
    let folder = tempfile::tempdir().unwrap();
    let build = concat!(env!("CARGO_MANIFEST_DIR"), "/package/build");
    let mut build = Command::new(build);
    build
        .arg(env!("CARGO_BIN_EXE_p2e2"))
        .arg(folder.path())
        .env("DPKG_DEB_COMPRESSOR_TYPE", "none");
    let package = output(&mut build);
    assert_has(
        &output(Command::new("dpkg-deb").args(["--contents", package.trim()])),
        &[
            "usr/bin/p2e2",
            "system/p2e2.service",
            "etc/p2e2/p2e2.toml",
            "man1/p2e2.1.gz",
            "man1/p2e2-erase.1.gz",
            "completions/p2e2",
        ],
    );
    assert_has(
        &output(Command::new("dpkg-deb").args(["--field", package.trim(), "Depends"])),
        &["libc6"],
    );
}

#[test]
fn the_daemon_tells_systemd_when_it_has_started() {
    let world = World::new(PAIR);
    let socket = UnixDatagram::bind(world.path("notify")).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(90))).unwrap();
    let mut run = world.configure("[tables.pair]").command(&["run"]);
    let mut daemon =
        run.env("NOTIFY_SOCKET", world.path("notify")).stderr(Stdio::null()).spawn().unwrap();
    let mut message = [0; 100];
    let length = socket.recv(&mut message);
    daemon.kill().unwrap();
    daemon.wait().unwrap();
    assert_has(&String::from_utf8_lossy(&message[..length.unwrap()]), &["READY=1"]);
}
