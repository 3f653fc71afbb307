//! An instance of the app on a thread of its own, serving HTTP on loopback.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::thread::JoinHandle;

use axum::serve::ListenerExt;
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::oneshot;

use super::app::App;
use super::handler::Handler;
use super::plan::Run;

/// Two seconds of new connections. The kernel lowers it to its own limit, `somaxconn`.
const BACKLOG: u32 = 4096;

pub struct Server {
    pub address: SocketAddr,
    stop: oneshot::Sender<()>,
    thread: JoinHandle<()>,
}

impl Server {
    /// Returns once it has requested each of `pages`, which brings them into a near tier.
    pub fn start(run: Run, handler: Arc<Handler>, url: String, pages: Vec<u64>) -> Self {
        let ((stop, stopped), (ready, address)) = (oneshot::channel(), oneshot::channel());
        let serve = async move {
            let app = App::connect(run, handler, &url).await;
            app.request_each(&pages).await;
            let listener = listen().expect("a port");
            let _ = ready.send(listener.local_addr().expect("an address"));
            let listener = listener.tap_io(|stream| _ = stream.set_nodelay(true));
            tokio::select! {
                _ = axum::serve(listener, app.router.clone()).into_future() => {}
                _ = stopped => {}
            }
            app.shut_down().await;
        };
        let thread = std::thread::spawn(|| crate::runtime().block_on(serve));
        Self { address: address.blocking_recv().expect("the server starts"), stop, thread }
    }

    pub fn stop(self) {
        drop(self.stop);
        self.thread.join().expect("the server stops");
    }
}

fn listen() -> io::Result<TcpListener> {
    let socket = TcpSocket::new_v4()?;
    socket.bind((Ipv4Addr::LOCALHOST, 0).into())?;
    socket.listen(BACKLOG)
}
