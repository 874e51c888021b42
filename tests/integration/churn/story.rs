//! What happens to one person around a request, while the copiers work on them.

use fastrand::Rng;
use postgres::Client;
use serde_json::{Value, json};

use super::person::Person;
use super::record::{Cell, Marker};
use super::schema::SEALS;
use super::{Run, Source, pause};
use crate::support::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Story {
    /// Nobody asks. The application rewrites the row, and may give its key to a newcomer.
    Bystander,
    Plain,
    // The application's write races the erasure.
    Rewritten,
    Cleared,
    DeletedAndReused,
    RewrittenAndDeleted,
    /// A newcomer takes the key while stragglers may still be open.
    ReusedAfterErasure,
    // A transaction stays open across the erasure, so a follow-up is certain.
    CopiedLate,
    SavedBack,
    // Something stands in the way before the request is filed.
    Vetoed,
    HeldThroughout,
    HeldAndReleased,
    /// The held row changes its key, and is then deleted and inserted again in one transaction.
    HeldAndMoved,
    /// The hold races the erasure.
    HeldLate,
}

impl Story {
    /// Told in turn, so that even a short run has each.
    pub const ALL: [Self; 17] = [
        Self::Plain,
        Self::Rewritten,
        Self::Bystander,
        Self::DeletedAndReused,
        Self::HeldAndReleased,
        Self::CopiedLate,
        Self::Vetoed,
        Self::Cleared,
        Self::HeldAndMoved,
        Self::Plain,
        Self::HeldLate,
        Self::ReusedAfterErasure,
        Self::Bystander,
        Self::SavedBack,
        Self::RewrittenAndDeleted,
        Self::HeldThroughout,
        Self::Rewritten,
    ];

    pub fn must_be_blocked(self) -> bool {
        matches!(self, Self::Vetoed | Self::HeldThroughout)
    }

    pub fn removes_the_target(self) -> bool {
        matches!(self, Self::Cleared | Self::DeletedAndReused | Self::RewrittenAndDeleted)
    }

    fn reuses_the_key(self) -> bool {
        matches!(self, Self::Bystander | Self::DeletedAndReused | Self::ReusedAfterErasure)
    }
}

/// A request, and what it owes if it ends as `done`.
pub struct Asked {
    pub id: String,
    pub story: Story,
    pub target: String,
    pub must_go: Vec<Marker>,
    /// Earlier values of the erased cell, about which nothing is promised.
    pub may_go: Vec<Marker>,
}

struct Hold {
    id: String,
    /// One of the cells that it covers, and what that held once the hold was in force.
    cell: Cell,
    value: String,
}

pub struct Telling<'a> {
    run: &'a Run,
    client: &'a mut Client,
    rng: Rng,
    story: Story,
    person: Person<'a>,
    is_whole_row: bool,
}

impl<'a> Telling<'a> {
    pub fn new(run: &'a Run, client: &'a mut Client, story: Story, mut rng: Rng) -> Self {
        let person = Person::insert(run, client, run.new_id());
        let is_whole_row = match story {
            Story::ReusedAfterErasure => true,
            Story::SavedBack => false,
            _ => rng.bool(),
        };
        Self { run, client, rng, story, person, is_whole_row }
    }

    pub fn tell(mut self) -> Option<Asked> {
        let source =
            Source { key: self.person.key, is_key_reused: self.story.reuses_the_key(), picks: 0 };
        self.run.sources().push(source);
        if self.rng.usize(..4) == 0 {
            pause(&mut self.rng, 60);
            self.person.rewrite_email(self.client);
        }
        pause(&mut self.rng, 100);

        let request = self.play();

        // The copiers go on, so that they find stragglers' copies before the follow-up does.
        pause(&mut self.rng, 200);
        self.run.sources().retain(|other| other.key != source.key);
        request.map(|id| self.asked(id))
    }

    fn play(&mut self) -> Option<String> {
        Some(match self.story {
            Story::Bystander => {
                self.stand_by();
                return None;
            }
            Story::Plain => self.erase(),
            Story::Rewritten => self.race(|telling| {
                telling.person.rewrite_email(telling.client);
                pause(&mut telling.rng, 100);
                telling.person.rewrite_email(telling.client);
            }),
            Story::Cleared => self.race(|telling| telling.person.clear_email(telling.client)),
            Story::DeletedAndReused => self.race(|telling| {
                telling.person.delete(telling.client);
                telling.reuse_key();
            }),
            Story::RewrittenAndDeleted => self.race(|telling| {
                telling.person.rewrite_email(telling.client);
                pause(&mut telling.rng, 100);
                telling.person.delete(telling.client);
            }),
            Story::ReusedAfterErasure => {
                let request = self.erase();
                let answer = self.run.outcome(&request);
                if answer["state"] == "done" {
                    self.reuse_key();
                } else {
                    self.fault(format!("is {}: {}", answer["state"], answer["reason"]));
                }
                request
            }
            Story::CopiedLate => self.straggle(|telling| {
                telling.person.copy(telling.client, None);
            }),
            Story::SavedBack => self.straggle(|telling| {
                let save = "UPDATE person SET email = $2 WHERE id = $1";
                let person = &telling.person;
                telling.client.execute(save, &[&person.key, &person.email().0]).unwrap();
            }),
            Story::Vetoed => {
                self.person.copy(self.client, self.rng.choice(SEALS));
                self.be_blocked("trigger veto")
            }
            Story::HeldThroughout => {
                self.hold().expect("nothing stands in this hold's way");
                self.be_blocked("hold")
            }
            Story::HeldAndReleased => {
                let hold = self.hold().expect("nothing stands in this hold's way");
                let request = self.be_blocked("hold");
                self.release(&hold, &request);
                request
            }
            Story::HeldAndMoved => {
                let copy = self.person.draft(self.client);
                let mut hold = self.hold_on(copy).expect("nothing stands in this hold's way");
                hold.cell = self.person.move_copy(self.client, copy);
                let request = self.be_blocked("hold");
                self.release(&hold, &request);
                request
            }
            Story::HeldLate => self.hold_late(),
        })
    }

    fn stand_by(&mut self) {
        self.person.rewrite_email(self.client);
        pause(&mut self.rng, 200);
        if self.rng.bool() {
            self.person.delete(self.client);
            self.reuse_key();
        }
    }

    /// Nobody asks for the newcomer, so all that is theirs must stay.
    fn reuse_key(&mut self) {
        pause(&mut self.rng, 30);
        Person::insert(self.run, self.client, self.person.key).copy(self.client, None);
    }

    fn target(&self) -> String {
        format!("person[{}]{}", self.person.key, if self.is_whole_row { "" } else { ".email" })
    }

    /// Half of the requests wait for the grace, and share a batch.
    fn file(&mut self) -> String {
        // SQL needs no daemon. But a value that went before one has read it would be lost.
        if self.story == Story::Plain && self.rng.bool() {
            let column = if self.is_whole_row { None } else { Some("email") };
            let file = "SELECT p2e2.erase_with('person', ARRAY[$1::int::text], $2)::text";
            let request = self.client.query_one(file, &[&self.person.key, &column]).unwrap();
            self.run.wait_for_daemon();
            return request.get(0);
        }
        self.run.wait_for_daemon();
        let body = json!({ "targets": [target(&self.target())], "now": self.rng.bool() });
        text(&self.run.world.post("/v1/requests", body)["id"]).to_owned()
    }

    fn erase(&mut self) -> String {
        self.race(|_| {})
    }

    fn race(&mut self, write: impl FnOnce(&mut Self)) -> String {
        let request = self.file();
        pause(&mut self.rng, 150);
        write(self);
        self.run.outcome(&request);
        request
    }

    fn straggle(&mut self, write: impl FnOnce(&mut Self)) -> String {
        let read = format!("BEGIN; SELECT email FROM person WHERE id = {}", self.person.key);
        self.client.batch_execute(&read).unwrap();
        let request = self.erase();
        write(self);
        self.client.batch_execute("COMMIT").unwrap();
        request
    }

    fn be_blocked(&mut self, obstacle: &str) -> String {
        let request = self.file();
        let answer = self.run.outcome(&request);
        if answer["state"] != "blocked" || !answer["reason"].to_string().contains(obstacle) {
            let outcome = format!("{} with the reason {}", answer["state"], answer["reason"]);
            self.fault(format!("should be blocked by a {obstacle}, but is {outcome}"));
        }
        let cells = self.run.record().settled_cells(&[&self.person.name(), self.person.email()]);
        for (cell, written) in cells {
            if cell.read(&self.run.world) != written.value {
                self.fault(format!("{cell} changed in spite of a {obstacle}"));
            }
        }
        request
    }

    /// Holds something that the erasure would change. `None` if that is refused as too late.
    fn hold(&mut self) -> Option<Hold> {
        let key = self.person.key;
        let cell = match self.rng.usize(..3) {
            0 => Cell::email("person", key),
            // No plan has it. Only the trigger `sync` reaches it.
            1 => Cell::email("contact", key),
            // After the filing, the application no longer knows that the email is there to copy.
            _ if self.story == Story::HeldLate => Cell::email("person", key),
            _ => self.person.copy(self.client, None),
        };
        self.hold_on(cell)
    }

    fn hold_on(&mut self, cell: Cell) -> Option<Hold> {
        self.run.wait_for_daemon();
        let is_row = self.rng.bool();
        let held = if is_row { format!("{}[{}]", cell.table, cell.id) } else { cell.to_string() };
        let is_subject = is_row && self.rng.bool();
        let body = json!({ "targets": [target(&held)], "subject": is_subject, "reason": "case" });
        let (status, answer) = self.run.world.call("POST", "/v1/holds", body);
        if matches!(status, 404 | 409) {
            return None;
        }
        assert_eq!(status, 201, "{answer}");
        let id = text(&answer["holds"][0]["id"]).to_owned();
        Some(Hold { id, cell, value: cell.read(&self.run.world) })
    }

    fn hold_late(&mut self) -> String {
        let request = self.file();
        pause(&mut self.rng, 150);
        let hold = self.hold();
        self.run.outcome(&request);
        if let Some(hold) = hold {
            self.release(&hold, &request);
        }
        request
    }

    fn release(&mut self, hold: &Hold, request: &str) {
        let world = &self.run.world;
        pause(&mut self.rng, 200);
        if hold.cell.read(world) != hold.value {
            self.fault(format!("{} changed while it was held", hold.cell));
        }
        let (status, answer) = world.call("DELETE", &format!("/v1/holds/{}", hold.id), Value::Null);
        assert!(status < 300, "{answer}");
        eventually(&format!("{request} runs, now that its hold is released"), || {
            self.run.outcome(request)["state"] != "blocked"
        });
    }

    fn fault(&self, what: String) {
        self.run.fault(format!("{:?} {}: {what}", self.story, self.target()));
    }

    fn asked(&self, id: String) -> Asked {
        let (erased, earlier) = self.person.emails_until_erasure().split_last().unwrap();
        let mut must_go = vec![erased.clone()];
        if self.is_whole_row {
            must_go.push(self.person.name());
        }
        Asked { id, story: self.story, target: self.target(), must_go, may_go: earlier.to_vec() }
    }
}
