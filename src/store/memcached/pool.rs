//! Connections to one server. The `memcache` crate's own pool has no unix sockets, and resends
//! commands, so only its encoding and parsing are used.

use std::pin::Pin;
use std::sync::Mutex;
use std::task::{Context, Waker};
use std::{fmt, io};

use memcache::exp::{Error as Failure, MetaCommand, MetaResponse, ReturnCode};
use tokio::io::{
    AsyncBufRead, AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader,
};
use tokio::net::TcpStream;
use tokio::sync::Semaphore;

use crate::store::kv::number;
use crate::util::lock;
use crate::{Error, StoreError};

pub(super) const MAX_CONNECTIONS: usize = 32;
const MAX_LINE_LENGTH: u64 = 4096;

/// As it is spelt in the URL, which is what keys are hashed against.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Address {
    Tcp(String, u16),
    Unix(String),
}

pub(super) struct Pool {
    address: Address,
    idle: Mutex<Vec<Connection>>,
    room: Semaphore,
}

struct Connection {
    reader: BufReader<Box<dyn AsyncRead + Send + Unpin>>,
    writer: Box<dyn AsyncWrite + Send + Unpin>,
}

/// A response, with the value that followed its header.
pub(super) struct Response {
    pub(super) header: MetaResponse,
    pub(super) value: Option<Vec<u8>>,
}

impl Pool {
    pub(super) fn new(address: Address) -> Self {
        Self { address, idle: Mutex::default(), room: Semaphore::new(MAX_CONNECTIONS) }
    }

    /// Sends commands in one round trip. The inner errors are the server's refusals.
    ///
    /// A connection goes back to the pool only after a clean exchange, so a deadline that ends
    /// one midway leaves no answer for the next caller.
    pub(super) async fn exchange(
        &self,
        commands: Vec<MetaCommand>,
    ) -> Result<Vec<Result<Response, Failure>>, StoreError> {
        if commands.is_empty() {
            return Ok(Vec::new());
        }
        let (count, mut request) = (commands.len(), Vec::new());
        // By value, so that a body is freed as soon as it is copied.
        for command in commands {
            command.encode_into(&mut request)?;
        }
        let _room = self.room.acquire().await?;
        let exchange = async {
            let mut connection = self.connection().await?;
            let Connection { reader, writer } = &mut connection;
            // Together, or both sides could fill their buffers and wait for the other.
            let ((), responses) =
                tokio::try_join!(writer.write_all(&request), receive(reader, count))?;
            if responses.iter().all(Result::is_ok) {
                lock(&self.idle).push(connection);
            }
            Ok(responses)
        };
        exchange.await.map_err(|error: io::Error| {
            Error::unavailable(format!("Memcached at {}: {error}", self.address))
                .caused_by(error)
                .into()
        })
    }

    async fn connection(&self) -> io::Result<Connection> {
        let idle = || lock(&self.idle).pop();
        while let Some(mut connection) = idle() {
            // With nothing asked, anything to read means that the server has closed it.
            if Pin::new(&mut connection.reader)
                .poll_fill_buf(&mut Context::from_waker(Waker::noop()))
                .is_pending()
            {
                return Ok(connection);
            }
        }
        match &self.address {
            Address::Tcp(host, port) => {
                let stream = TcpStream::connect((host.as_str(), *port)).await?;
                stream.set_nodelay(true)?;
                Ok(Connection::new(stream.into_split()))
            }
            #[cfg(unix)]
            Address::Unix(path) => {
                Ok(Connection::new(tokio::net::UnixStream::connect(path).await?.into_split()))
            }
            #[cfg(not(unix))]
            Address::Unix(_) => Err(io::ErrorKind::Unsupported.into()),
        }
    }
}

impl Connection {
    fn new(
        (reader, writer): (
            impl AsyncRead + Send + Unpin + 'static,
            impl AsyncWrite + Send + Unpin + 'static,
        ),
    ) -> Self {
        Self { reader: BufReader::new(Box::new(reader)), writer: Box::new(writer) }
    }
}

/// Reads `count` responses, or up to the first refusal.
async fn receive(
    reader: &mut (impl AsyncBufRead + Unpin),
    count: usize,
) -> io::Result<Vec<Result<Response, Failure>>> {
    let mut responses = Vec::with_capacity(count);
    let mut line = Vec::new();
    while responses.len() < count && responses.last().is_none_or(Result::is_ok) {
        line.clear();
        reader.take(MAX_LINE_LENGTH).read_until(b'\n', &mut line).await?;
        let line = line.strip_suffix(b"\r\n").ok_or(io::ErrorKind::UnexpectedEof)?;
        responses.push(match MetaResponse::parse_header(line) {
            Ok(header) if header.rc() == ReturnCode::Va => {
                let length = line
                    .split(|&byte| byte == b' ')
                    .nth(1)
                    .and_then(number)
                    .ok_or(io::ErrorKind::InvalidData)?;
                Ok(Response { header, value: Some(receive_value(reader, length).await?) })
            }
            header => header.map(|header| Response { header, value: None }),
        });
    }
    Ok(responses)
}

async fn receive_value(reader: &mut (impl AsyncRead + Unpin), length: u64) -> io::Result<Vec<u8>> {
    // Room grows with what really arrives, whatever length was announced.
    let mut value = Vec::with_capacity(length.min(1 << 20) as usize + 2);
    reader.take(length.saturating_add(2)).read_to_end(&mut value).await?;
    if value.get(length as usize..) != Some(b"\r\n") {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    value.truncate(length as usize);
    Ok(value)
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(host, port) => write!(f, "{host}:{port}"),
            Self::Unix(path) => f.write_str(path),
        }
    }
}
