//! What a straggler writes over, beside or under the keys of what an erasure has just taken.

use crate::support::*;

const SCHEMA: &str = "
    CREATE TABLE person (id int PRIMARY KEY, name text, email text, note text);
    CREATE TABLE msg (id int PRIMARY KEY, person int, body text, subject text);
    CREATE TABLE ticket (id int PRIMARY KEY, assignee int REFERENCES person, remark text);
    CREATE TABLE invoice (id int PRIMARY KEY, person int REFERENCES person, until timestamptz);";
const PEOPLE: &str =
    "INSERT INTO person VALUES (1, 'Ann', 'ann@example.org'), (2, 'Bob', 'bob@example.org')";
const LETTER: &str = "INSERT INTO msg VALUES (1, 1, 'Dear Ann')";
const EDIT: &str = "UPDATE msg SET body = 'Hello Ann';";
const NAME: &str = "person[1].name";
const BODIES: &str = "SELECT body FROM msg ORDER BY id";
const OWNED: &str = "[tables.msg]\nowned_by = [{ columns = ['person'], table = 'person' }]\n";

#[derive(Default)]
struct Story<'a> {
    config: &'a str,
    before: &'a str,
    /// One request each.
    erased: &'a [&'a str],
    /// By another transaction, while the straggler is open.
    meanwhile: &'a str,
    late: &'a str,
    /// By another transaction, before the straggler's writes are looked at.
    straight_after: &'a str,
}

impl Story<'_> {
    fn leaves(&self, probe: &str) -> String {
        let world = World::running(SCHEMA, self.config);
        world.sql(PEOPLE);
        world.sql(self.before);
        let mut straggler = world.begin("TABLE person");
        for erased in self.erased {
            steps(&world.erase(erased));
        }
        world.sql(self.meanwhile);
        world.arm("before-stragglers-examined", "pause");
        straggler.batch_execute(&format!("{}; COMMIT", self.late)).unwrap();
        world.wait_until_hit("before-stragglers-examined");
        world.sql(self.straight_after);
        world.resume("before-stragglers-examined");
        world.wait_until_quiet();
        world.sql(probe).join(" ")
    }
}

fn mentions(column: &str) -> String {
    let from = format!("msg m JOIN person p ON p.id = m.person AND strpos(m.{column}, p.name) > 0");
    rule(column, &format!("m.{column}"), &["p.name"], &from)
}

fn as_copy(rule: &str) -> String {
    format!("{rule}\nkind = 'copy'\n")
}

#[test]
fn each_follow_up_takes_its_own_part_out_of_one_cell() {
    let listed = "msg m JOIN person p ON strpos(m.body, p.email) > 0";
    let rule = as_copy(&rule("listed", "m.body", &["p.email"], listed));
    let story = Story {
        config: &format!("{rule}redact = \"replace(m.body, p.email, '-')\""),
        before: "INSERT INTO msg VALUES (1, NULL, 'to')",
        erased: &["person[1].email", "person[2].email"],
        late: "UPDATE msg SET body = 'to ann@example.org bob@example.org'",
        ..Story::default()
    };
    assert_eq!(story.leaves(BODIES), "to - -");
}

#[test]
fn a_late_row_goes_although_its_owner_stays() {
    let tickets = "[tables.ticket]\nunlink = [{ columns = ['assignee'], erase = ['remark'] }]\n";
    let ways_to_stay = [
        "[tables.person]\non_row_erase = 'scrub'\n[tables.invoice]\nowned_by = ['person']",
        "[tables.person]\n[tables.invoice]\nowned_by = ['person']\non_row_erase = 'scrub'",
    ];
    for stays in ways_to_stay {
        let story = Story {
            config: &format!("{OWNED}{tickets}{stays}"),
            before: "INSERT INTO invoice VALUES (1, 1)",
            erased: &["person[1]"],
            late: "INSERT INTO msg VALUES (5, 1, 'hers'), (6, 2, 'his'); INSERT INTO ticket VALUES (1, 1, 'hers')",
            ..Story::default()
        };
        assert_eq!(story.leaves(&format!("{BODIES}; TABLE ticket")), "his 1|1|NULL", "{stays}");
    }
}

#[test]
fn so_does_one_whose_owner_waits_for_a_kept_row() {
    let kept = "[tables.person]\n[tables.invoice]\nowned_by = ['person']\nkeep_until = 'until'";
    let story = Story {
        config: &format!("{OWNED}{kept}"),
        before: "INSERT INTO invoice VALUES (1, 1, now() + '1 year')",
        erased: &["person[1]"],
        late: "INSERT INTO msg VALUES (5, 1, 'hers')",
        ..Story::default()
    };
    assert_eq!(story.leaves("SELECT count(*) FROM msg; SELECT count(*) FROM invoice"), "0 1");
}

#[test]
fn what_is_joined_through_a_row_that_is_now_anothers_stays_unless_it_shows_the_value() {
    let through = "msg m JOIN ticket t ON t.id = m.person JOIN person p ON p.id = t.assignee";
    let rule = as_copy(&rule("notice", "m.body", &["p.name"], through));
    for (setting, reassign) in [
        ("unlink", "UPDATE ticket SET assignee = 2"),
        ("owned_by", "INSERT INTO ticket VALUES (1, 2)"),
    ] {
        let story = Story {
            config: &format!("[tables.person]\n[tables.ticket]\n{setting} = ['assignee']{rule}"),
            before: "INSERT INTO ticket VALUES (1, 1)",
            erased: &["person[1]"],
            late: &format!("{reassign}; INSERT INTO msg VALUES (1, 1, 'Bob'), (2, 1, 'Ann')"),
            ..Story::default()
        };
        assert_eq!(story.leaves(BODIES), "Bob NULL", "{setting}");
    }
}

#[test]
fn anothers_row_under_the_key_of_an_owned_one_stays() {
    let story = Story {
        config: "[tables.person]\n[tables.msg]\nowned_by = [{ table = 'person', on = \"msg.subject = 'Person' AND msg.person = owner.id\" }]",
        before: "INSERT INTO msg VALUES (1, 1, 'hers', 'Person')",
        erased: &["person[1]"],
        late: "INSERT INTO msg VALUES (1, 2, 'his', 'Person'), (2, 1, 'hers', 'Person')",
        ..Story::default()
    };
    assert_eq!(story.leaves(BODIES), "his");
}

#[test]
fn anothers_equal_value_in_the_place_of_a_copy_stays() {
    let story = Story {
        config: &as_copy(&mentions("body")),
        before: &format!("UPDATE person SET name = 'Ann'; {LETTER}"),
        erased: &[NAME],
        late: "UPDATE msg SET person = 2, body = 'Dear Ann'",
        ..Story::default()
    };
    assert_eq!(story.leaves(BODIES), "Dear Ann");
}

#[test]
fn a_later_request_does_not_hide_the_column_that_joins_a_copy() {
    let by_email = "msg m JOIN person p ON p.email = m.subject";
    let story = Story {
        config: &as_copy(&rule("body", "m.body", &["p.name"], by_email)),
        erased: &[NAME, "person[1].email"],
        late: "INSERT INTO msg VALUES (5, 1, 'Ann', 'ann@example.org')",
        ..Story::default()
    };
    assert_eq!(story.leaves(BODIES), "NULL");
}

#[test]
fn nor_does_a_write_straight_after_the_stragglers() {
    for straight_after in [
        "UPDATE msg SET body = body || '!'",
        "WITH old AS (DELETE FROM msg RETURNING *) INSERT INTO msg SELECT 6, person, body FROM old",
    ] {
        let story = Story {
            config: &as_copy(&mentions("body")),
            before: "INSERT INTO msg VALUES (1, 1, 'draft')",
            erased: &[NAME],
            late: EDIT,
            straight_after,
            ..Story::default()
        };
        assert_eq!(story.leaves(BODIES), "NULL", "{straight_after}");
    }
}

#[test]
fn nor_does_a_new_value_in_the_place_of_the_original() {
    let story = Story {
        config: &mentions("body"),
        before: LETTER,
        erased: &[NAME],
        late: &format!("{EDIT} UPDATE person SET name = 'Deleted' WHERE id = 1"),
        ..Story::default()
    };
    assert_eq!(story.leaves(BODIES), "NULL");
}

#[test]
fn a_copy_in_the_originals_own_row_goes_again() {
    let story = Story {
        config: &rule(
            "note",
            "p.note",
            &["p.name"],
            "(SELECT) one JOIN person p ON strpos(p.note, p.name) > 0",
        ),
        before: "UPDATE person SET note = 'Call Ann' WHERE id = 1",
        erased: &[NAME],
        late: "UPDATE person SET note = 'Call Ann today' WHERE id = 1",
        ..Story::default()
    };
    assert_eq!(story.leaves("SELECT note FROM person WHERE id = 1"), "NULL");
}

#[test]
fn so_does_one_in_another_column_of_a_row_that_was_replaced() {
    let story = Story {
        config: &[as_copy(&mentions("body")), as_copy(&mentions("subject"))].concat(),
        before: LETTER,
        erased: &[NAME],
        meanwhile: "DELETE FROM msg",
        late: "INSERT INTO msg VALUES (1, 1, NULL, 'Re: Ann')",
        ..Story::default()
    };
    assert_eq!(story.leaves("SELECT subject FROM msg"), "NULL");
}

#[test]
fn and_a_target_that_comes_back_with_its_row() {
    let story = Story {
        config: &as_copy(&mentions("body")),
        erased: &[NAME],
        meanwhile: "DELETE FROM person WHERE id = 1",
        late: "INSERT INTO person VALUES (1, 'Ann', 'ann@example.org')",
        ..Story::default()
    };
    assert_eq!(story.leaves("SELECT name FROM person ORDER BY id"), "NULL Bob");
}
