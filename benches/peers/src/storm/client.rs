//! Just enough HTTP/1.1 to request a page, cheaply, since it shares the machine with the server.

use std::io;
use std::net::SocketAddr;
use std::sync::Mutex;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

const LONGEST_RESPONSE: usize = 4096;

/// Keep-alive connections to one server.
pub struct Client {
    server: SocketAddr,
    idle: Mutex<Vec<TcpStream>>,
}

impl Client {
    pub fn new(server: SocketAddr) -> Self {
        Self { server, idle: Mutex::default() }
    }

    /// Whether the status was 200. Dropping the future closes its connection.
    pub async fn get(&self, page: u64) -> io::Result<bool> {
        let idle = self.idle.lock().expect("no panic").pop();
        let mut stream = match idle {
            Some(stream) => stream,
            None => self.connect().await?,
        };
        let request = format!("GET /items/{page} HTTP/1.1\r\nhost: shop.test\r\n\r\n");
        stream.write_all(request.as_bytes()).await?;
        let response = read_response(&mut stream).await?;
        self.idle.lock().expect("no panic").push(stream);
        Ok(response.starts_with(b"HTTP/1.1 200"))
    }

    async fn connect(&self) -> io::Result<TcpStream> {
        let stream = TcpStream::connect(self.server).await?;
        stream.set_nodelay(true)?;
        // Close with a reset. An orderly close keeps its port in TIME_WAIT for a minute, and 2,000
        // of them a second would use up the ephemeral ports in a quarter of that.
        stream.set_zero_linger()?;
        Ok(stream)
    }
}

async fn read_response(stream: &mut TcpStream) -> io::Result<Vec<u8>> {
    let mut response = Vec::with_capacity(LONGEST_RESPONSE);
    while response.len() < LONGEST_RESPONSE {
        if stream.read_buf(&mut response).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        if is_whole(&response)? {
            return Ok(response);
        }
    }
    Err(io::Error::other("a response is too long"))
}

fn is_whole(response: &[u8]) -> io::Result<bool> {
    let Some(head_length) = response.windows(4).position(|bytes| bytes == b"\r\n\r\n") else {
        return Ok(false);
    };
    let body_length = String::from_utf8_lossy(&response[..head_length])
        .lines()
        .find_map(|line| line.strip_prefix("content-length: ")?.parse::<usize>().ok())
        .ok_or_else(|| io::Error::other("a response has no Content-Length"))?;
    Ok(response.len() >= head_length + 4 + body_length)
}
