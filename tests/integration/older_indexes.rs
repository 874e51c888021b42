//! State folders that earlier releases wrote. `src/index` has the tests of what is in them.

use std::process::Command;

use crate::support::*;

fn with_state_of_format_1() -> World {
    let world = World::new("");
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/format-1/state.tar.gz");
    let unpacked = Command::new("tar").args(["xzf", fixture]).current_dir(world.path("")).status();
    assert!(unpacked.unwrap().success());
    world.configure("");
    world
}

fn backup(world: &World) -> Vec<u8> {
    world.ok("backup index.bak");
    std::fs::read(world.path("index.bak")).unwrap()
}

#[test]
fn a_migration_that_is_killed_ends_as_one_that_is_not() {
    let undisturbed = backup(&with_state_of_format_1());
    for (failpoint, format) in [("during-migration", "1\n"), ("between-migration-renames", "3\n")] {
        let world = with_state_of_format_1();
        world.arm(failpoint, "pause");
        world.spawn();
        world.wait_until_hit(failpoint);
        world.kill();
        assert_has(&world.read("log"), &["migrating the index"]);
        assert_eq!(world.read("p2e2-state/FORMAT"), format);

        assert!(backup(&world) == undisturbed, "after a kill at {failpoint}");
        assert!(!world.path("p2e2-state/migration").exists());
    }
}
