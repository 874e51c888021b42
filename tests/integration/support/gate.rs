//! A relay to the broker that counts requests, and can put errors in the answers. The broker has
//! no access control of its own.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use super::broker::Broker;

pub const LIST_OFFSETS: i16 = 2;
pub const METADATA: i16 = 3;

#[derive(Clone, Copy, PartialEq)]
pub enum Refusal {
    Group,
    Commits,
    /// Of the dead letters, as by a broker that creates no topics.
    Topic,
}

#[derive(Clone)]
pub struct Gate {
    port: u16,
    broker_port: u16,
    refusal: Arc<Mutex<Option<Refusal>>>,
    /// By the kind of request.
    counts: Arc<Mutex<HashMap<i16, usize>>>,
}

#[derive(Clone, Copy)]
struct Call {
    api: i16,
    version: i16,
}

impl Gate {
    pub fn new(broker: &Broker, refusal: Option<Refusal>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let gate = Self {
            port: listener.local_addr().unwrap().port(),
            broker_port: broker.address().split_once(':').unwrap().1.parse().unwrap(),
            refusal: Arc::new(Mutex::new(refusal)),
            counts: Arc::default(),
        };
        let relay = gate.clone();
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                if let Ok(broker) = TcpStream::connect(("127.0.0.1", relay.broker_port)) {
                    relay.join(client, broker);
                }
            }
        });
        gate
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    pub fn count(&self, api: i16) -> usize {
        self.counts.lock().unwrap().get(&api).copied().unwrap_or(0)
    }

    pub fn refuse(&self, refusal: Option<Refusal>) {
        *self.refusal.lock().unwrap() = refusal;
    }

    fn join(&self, client: TcpStream, broker: TcpStream) {
        let calls = Arc::new(Mutex::new(HashMap::new()));
        let asked = calls.clone();
        let counts = self.counts.clone();
        pump(&client, &broker, move |frame| {
            let number = |at: usize| i16::from_be_bytes([frame[at], frame[at + 1]]);
            let call = Call { api: number(0), version: number(2) };
            *counts.lock().unwrap().entry(call.api).or_default() += 1;
            asked.lock().unwrap().insert(frame[4..8].to_vec(), call);
        });
        let gate = self.clone();
        pump(&broker, &client, move |frame| {
            gate.edit(calls.lock().unwrap().remove(&frame[..4]).unwrap(), frame);
        });
    }

    fn edit(&self, Call { api, version }: Call, answer: &mut [u8]) {
        const OFFSET_COMMIT: i16 = 8;
        const FIND_COORDINATOR: i16 = 10;
        const UNKNOWN_TOPIC: i16 = 3;
        const UNKNOWN_MEMBER: i16 = 25;
        const GROUP_REFUSED: i16 = 30;

        // Clients go where the answers send them.
        let address = |port: u16| [&b"127.0.0.1\0\0"[..], &port.to_be_bytes()].concat();
        if let Some(at) = find(answer, &address(self.broker_port)) {
            put(answer, at, &address(self.port));
        }
        match (*self.refusal.lock().unwrap(), api) {
            (Some(Refusal::Group), FIND_COORDINATOR) => {
                put(answer, [4, 8, 8, 9][version as usize], &GROUP_REFUSED.to_be_bytes());
            }
            (Some(Refusal::Commits), OFFSET_COMMIT) => {
                let tags = if version >= 8 { 3 } else { 0 };
                put(answer, answer.len() - tags - 2, &UNKNOWN_MEMBER.to_be_bytes());
            }
            (Some(Refusal::Topic), METADATA) => {
                let length = if version >= 9 { 1 } else { 2 };
                if let Some(name) = find(answer, b"asked.dead") {
                    put(answer, name - length - 2, &UNKNOWN_TOPIC.to_be_bytes());
                }
            }
            _ => {}
        }
    }
}

fn find(bytes: &[u8], part: &[u8]) -> Option<usize> {
    bytes.windows(part.len()).position(|window| window == part)
}

fn put(bytes: &mut [u8], at: usize, part: &[u8]) {
    bytes[at..at + part.len()].copy_from_slice(part);
}

/// Passes each frame on, after `visit` has seen it.
fn pump(from: &TcpStream, to: &TcpStream, visit: impl Fn(&mut [u8]) + Send + 'static) {
    let mut from = from.try_clone().unwrap();
    let mut to = to.try_clone().unwrap();
    std::thread::spawn(move || {
        let mut pass_one = || {
            let mut size = [0; 4];
            from.read_exact(&mut size)?;
            let mut frame = vec![0; u32::from_be_bytes(size) as usize];
            from.read_exact(&mut frame)?;
            visit(&mut frame);
            to.write_all(&[&size[..], &frame].concat())
        };
        while pass_one().is_ok() {}
        let _ = to.shutdown(Shutdown::Both);
    });
}
