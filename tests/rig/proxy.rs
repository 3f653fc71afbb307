//! The tests' one TCP relay: a link to a server on loopback that a test can slow down, cut, hold up,
//! count, or speak for.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex, Weak};
use std::thread;
use std::time::Duration;

use crate::support::free_port;

pub(crate) struct Proxy {
    pub(crate) port: u16,
    shared: Arc<Shared>,
}

/// How long each piece of data waits. Order within a connection is kept.
#[derive(Clone, Copy, Default)]
pub(crate) enum Delay {
    #[default]
    None,
    Answers(Duration),
    /// Only the first piece that the proxy gets.
    First(Duration),
    /// One piece in `one_in`, either way, waits for a random time up to `longest`.
    Random {
        seed: u64,
        one_in: u64,
        longest: Duration,
    },
}

/// Stands between one client and its server, in place of passing their bytes on.
type Interpreter = Box<dyn Fn(&TcpStream, &TcpStream) -> io::Result<()> + Send + Sync>;

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    released: Condvar,
    interpreter: Option<Interpreter>,
}

#[derive(Default)]
struct State {
    server: u16,
    /// Where the connections that start with a TLS handshake go instead.
    tls_server: Option<u16>,
    round_trips: usize,
    delay: Delay,
    pieces: u64,
    clients: Vec<Weak<TcpStream>>,
    /// Catches the next request that has this text.
    trap: Option<&'static str>,
    holding: bool,
    silences: u32,
    closed: bool,
}

impl Proxy {
    pub(crate) fn to(server: u16) -> Self {
        Self::start(server, Shared::default())
    }

    /// `interpreter` gets each client, and a connection to the server for it.
    pub(crate) fn interpreted(
        server: u16,
        interpreter: impl Fn(&TcpStream, &TcpStream) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        Self::start(
            server,
            Shared { interpreter: Some(Box::new(interpreter)), ..Shared::default() },
        )
    }

    fn start(server: u16, shared: Shared) -> Self {
        let port = free_port();
        let listener = TcpListener::bind(("127.0.0.1", port)).unwrap();
        let proxy = Self { port, shared: Arc::new(shared) };
        proxy.point_at(server);
        let shared = Arc::clone(&proxy.shared);
        thread::spawn(move || {
            let open = |_: &TcpStream| !shared.state.lock().unwrap().closed;
            for client in listener.incoming().flatten().take_while(open) {
                let (shared, client) = (Arc::clone(&shared), Arc::new(client));
                shared.state.lock().unwrap().clients.push(Arc::downgrade(&client));
                thread::spawn(move || shared.link(&client));
            }
        });
        proxy
    }

    pub(crate) fn url(&self) -> String {
        self.url_for("redis")
    }

    pub(crate) fn url_for(&self, scheme: &str) -> String {
        format!("{scheme}://127.0.0.1:{}", self.port)
    }

    /// How often an answer has followed a question, on any connection.
    pub(crate) fn round_trips(&self) -> usize {
        self.shared.state.lock().unwrap().round_trips
    }

    pub(crate) fn send_tls_to(&self, server: u16) {
        self.shared.state.lock().unwrap().tls_server = Some(server);
    }

    /// Sends new connections to another server, as a changed DNS record does.
    pub(crate) fn point_at(&self, server: u16) {
        self.shared.state.lock().unwrap().server = server;
    }

    pub(crate) fn delay(&self, delay: Delay) {
        self.shared.state.lock().unwrap().delay = delay;
    }

    /// Closes every connection. What is already on its way to the server still arrives.
    pub(crate) fn cut(&self) {
        let clients = std::mem::take(&mut self.shared.state.lock().unwrap().clients);
        for client in clients.iter().filter_map(Weak::upgrade) {
            let _ = client.shutdown(Shutdown::Both);
        }
    }

    /// Drops whatever the open connections send from now on, as a NAT that has forgotten them does.
    pub(crate) fn silence(&self) {
        self.shared.state.lock().unwrap().silences += 1;
    }

    /// Holds up the next request that has this text, and its connection, until [`Self::release`].
    pub(crate) fn hold(&self, text: &'static str) {
        self.shared.state.lock().unwrap().trap = Some(text);
    }

    pub(crate) fn is_holding(&self) -> bool {
        self.shared.state.lock().unwrap().holding
    }

    pub(crate) fn release(&self) {
        self.shared.state.lock().unwrap().holding = false;
        self.shared.released.notify_all();
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.shared.state.lock().unwrap().closed = true;
        self.release();
        self.cut();
        // Wakes the listener, so that it ends.
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

impl Shared {
    fn link(&self, client: &TcpStream) -> io::Result<()> {
        let server = &TcpStream::connect(("127.0.0.1", self.server_for(client)?))?;
        client.set_nodelay(true)?;
        server.set_nodelay(true)?;
        if let Some(interpreter) = &self.interpreter {
            return interpreter(client, server);
        }
        let has_asked = AtomicBool::new(false);
        thread::scope(|threads| {
            threads.spawn(|| self.pump(server, client, true, &has_asked));
            self.pump(client, server, false, &has_asked);
        });
        Ok(())
    }

    fn server_for(&self, client: &TcpStream) -> io::Result<u16> {
        const TLS_HANDSHAKE: u8 = 0x16;
        let State { server, tls_server, .. } = *self.state.lock().unwrap();
        let Some(tls_server) = tls_server else { return Ok(server) };
        let mut first = [0];
        client.peek(&mut first)?;
        Ok(if first == [TLS_HANDSHAKE] { tls_server } else { server })
    }

    fn pump(
        &self,
        mut from: &TcpStream,
        mut to: &TcpStream,
        is_answer: bool,
        has_asked: &AtomicBool,
    ) {
        let silences = || self.state.lock().unwrap().silences;
        let (mut buffer, silences_at_start) = (vec![0; 1 << 16], silences());
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            if silences() != silences_at_start {
                continue;
            }
            if has_asked.swap(!is_answer, SeqCst) && is_answer {
                self.state.lock().unwrap().round_trips += 1;
            }
            thread::sleep(self.admit(&buffer[..length], is_answer));
            if to.write_all(&buffer[..length]).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Write);
    }

    /// Blocks while the piece is held, then says how much longer it waits.
    fn admit(&self, piece: &[u8], is_answer: bool) -> Duration {
        let mut state = self.state.lock().unwrap();
        let caught = |text: &mut &str| !is_answer && String::from_utf8_lossy(piece).contains(*text);
        if state.trap.take_if(caught).is_some() {
            state.holding = true;
            state = self.released.wait_while(state, |state| state.holding).unwrap();
        }
        state.pieces += 1;
        match state.delay {
            Delay::Answers(delay) if is_answer => delay,
            Delay::First(delay) if state.pieces == 1 => delay,
            Delay::Random { seed, one_in, longest } => {
                let mut hasher = DefaultHasher::new();
                (seed, state.pieces).hash(&mut hasher);
                let (draw, share) = (hasher.finish() >> 8, hasher.finish() as u8);
                if draw % one_in == 0 { longest * share.into() / 255 } else { Duration::ZERO }
            }
            _ => Duration::ZERO,
        }
    }
}
