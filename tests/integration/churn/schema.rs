//! People, and each way in which their values spread.
//!
//! | table | written by | tied by |
//! |---|---|---|
//! | `copy` | the application, from a person's email | a rule on key and value |
//! | `forward` | the application, from a copy | a rule on the key alone |
//! | `post` | the application, from a person's name | ownership |
//! | `history` | a trigger, from an email that is replaced | a rule on key and value |
//! | `audit` | a trigger, from the name of a deleted person | ownership |
//! | `contact` | a trigger, which keeps it in step with the person | nothing |

use super::feed::Feed;
use crate::support::*;

/// The ways in which the trigger `veto` protects a copy, as values of `copy.seal`.
pub const SEALS: [&str; 3] = ["raise", "skip", "revert"];

const TABLES: &str = "
    CREATE TABLE person (id int PRIMARY KEY, name text, email text);
    CREATE TABLE copy (id int PRIMARY KEY, of int, email text, seal text, is_draft bool NOT NULL DEFAULT false);
    CREATE TABLE forward (id int PRIMARY KEY, of int, email text);
    CREATE TABLE post (id int PRIMARY KEY, of int, name text);
    CREATE TABLE history (id serial PRIMARY KEY, of int, email text);
    CREATE TABLE audit (id serial PRIMARY KEY, of int, name text);
    CREATE TABLE contact (id int PRIMARY KEY, email text);
    CREATE INDEX ON copy (of); CREATE INDEX ON forward (of); CREATE INDEX ON post (of);
    CREATE INDEX ON history (of); CREATE INDEX ON audit (of);
    CREATE MATERIALIZED VIEW directory AS TABLE person; CREATE UNIQUE INDEX ON directory (id);";

const LOG: &str = "
    IF OLD.email IS NOT NULL THEN INSERT INTO history (of, email) VALUES (OLD.id, OLD.email); END IF;
    IF TG_OP = 'DELETE' THEN INSERT INTO audit (of, name) VALUES (OLD.id, OLD.name); END IF;
    RETURN NULL;";

const SYNC: &str = "
    IF TG_OP = 'INSERT' THEN INSERT INTO contact VALUES (NEW.id, NEW.email);
    ELSIF TG_OP = 'UPDATE' THEN UPDATE contact SET email = NEW.email WHERE id = NEW.id;
    ELSE DELETE FROM contact WHERE id = OLD.id; END IF;
    RETURN NULL;";

const VETO: &str = "
    IF OLD.seal = 'raise' THEN RAISE 'sealed: %', OLD.email; END IF;
    RETURN CASE OLD.seal WHEN 'skip' THEN NULL WHEN 'revert' THEN OLD ELSE NEW END;";

const SETTINGS: &str = "
[erasure]
grace = '300ms'
[tables.person]
[tables.contact]
[tables.post]
owned_by = [{ columns = ['of'], table = 'person' }]
[tables.audit]
owned_by = [{ columns = ['of'], table = 'person' }]
[views.directory]";

pub fn start(feed: &mut dyn Feed) -> World {
    let schema = [
        TABLES.to_owned(),
        trigger("log", "AFTER UPDATE OF email OR DELETE ON person", LOG),
        trigger("sync", "AFTER INSERT OR UPDATE OF email OR DELETE ON person", SYNC),
        trigger("veto", "BEFORE UPDATE ON copy", VETO),
    ];
    let world = World::new(&schema.concat());
    let same_email =
        |table: &str| format!("{table} t JOIN person p ON p.id = t.of AND p.email = t.email");
    let config = [
        feed.start(&world),
        SETTINGS.to_owned(),
        rule("copy", "t.email", &["p.email"], &same_email("copy")),
        rule("history", "t.email", &["p.email"], &same_email("history")),
        rule("forward", "f.email", &["c.email"], "forward f JOIN copy c ON c.id = f.of"),
    ];
    world.configure(&config.concat()).start();
    world
}
