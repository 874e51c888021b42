//! A relay between the daemon and its server, which a test can cut.

use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use super::World;

pub struct Link(Arc<Mutex<Vec<(TcpStream, TcpStream)>>>);

impl Link {
    /// Makes the world's daemon connect through a new link.
    pub fn insert(world: &mut World) -> Self {
        let (listener, server) = (TcpListener::bind("127.0.0.1:0").unwrap(), world.server.port());
        world.url = world.url.replace(
            &format!(":{server}/"),
            &format!(":{}/", listener.local_addr().unwrap().port()),
        );
        let connections = Arc::new(Mutex::new(Vec::new()));
        let link = Self(connections.clone());
        std::thread::spawn(move || {
            for daemon in listener.incoming().flatten() {
                let Ok(server) = TcpStream::connect(("127.0.0.1", server)) else { continue };
                for (from, to) in [(&daemon, &server), (&server, &daemon)] {
                    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                    to.set_nodelay(true).unwrap();
                    std::thread::spawn(move || {
                        (std::io::copy(&mut from, &mut to), to.shutdown(Shutdown::Both))
                    });
                }
                let mut connections = connections.lock().unwrap();
                connections.retain(|(daemon, _): &(TcpStream, _)| daemon.peer_addr().is_ok());
                connections.push((daemon, server));
            }
        });
        link
    }

    pub fn cut(&self) {
        for (daemon, server) in self.0.lock().unwrap().drain(..) {
            let _ = (daemon.shutdown(Shutdown::Both), server.shutdown(Shutdown::Both));
        }
    }
}
