//! A stand-in for a provider's endpoint, which decides command by command what becomes of each.

use std::io::{self, BufRead, BufReader, Write};
use std::net::TcpStream;

use crate::rig::Proxy;

pub(crate) enum Fate {
    Pass,
    /// This is the answer, without its last line break.
    Answer(String),
    SendTo(u16),
    /// This goes to the server in its place.
    Replace(Vec<u8>),
    HangUp,
}

pub(crate) fn answer(text: &str) -> Fate {
    Fate::Answer(text.to_owned())
}

type Stream<'a> = BufReader<&'a TcpStream>;
/// Reads one whole command or answer, and returns it with its words.
type Reader = fn(&mut Stream) -> io::Result<(Vec<u8>, Vec<String>)>;

pub(crate) fn imitate_redis(
    server: u16,
    decide: impl Fn(&[String]) -> Fate + Send + Sync + 'static,
) -> Proxy {
    Proxy::interpreted(server, move |client, server| serve(client, server, read_redis, &decide))
}

/// `decide` gets the words of a command's first line.
pub(crate) fn imitate_memcached(
    server: u16,
    decide: impl Fn(&[String]) -> Fate + Send + Sync + 'static,
) -> Proxy {
    Proxy::interpreted(server, move |client, server| serve(client, server, read_memcached, &decide))
}

fn serve(
    client: &TcpStream,
    server: &TcpStream,
    read: Reader,
    decide: &dyn Fn(&[String]) -> Fate,
) -> io::Result<()> {
    let ask = |server: &mut Stream, command: &[u8]| {
        server.get_mut().write_all(command)?;
        read(server).map(|(answer, _)| answer)
    };
    let (mut client, mut server) = (BufReader::new(client), BufReader::new(server));
    loop {
        let (command, words) = read(&mut client)?;
        let answer = match decide(&words) {
            Fate::Pass => ask(&mut server, &command)?,
            Fate::Answer(text) => format!("{text}\r\n").into_bytes(),
            Fate::SendTo(port) => {
                ask(&mut BufReader::new(&TcpStream::connect(("127.0.0.1", port))?), &command)?
            }
            Fate::Replace(command) => ask(&mut server, &command)?,
            Fate::HangUp => return Ok(()),
        };
        client.get_mut().write_all(&answer)?;
    }
}

/// Appends a line to `whole`, and returns it without its line break.
fn line(from: &mut Stream, whole: &mut Vec<u8>) -> io::Result<String> {
    let start = whole.len();
    match from.read_until(b'\n', whole)? {
        0 => Err(io::ErrorKind::UnexpectedEof.into()),
        _ => Ok(String::from_utf8_lossy(&whole[start..]).trim_end().to_owned()),
    }
}

fn block(from: &mut Stream, whole: &mut Vec<u8>, length: usize) -> io::Result<String> {
    let start = whole.len();
    whole.resize(start + length + 2, 0);
    io::Read::read_exact(from, &mut whole[start..])?;
    Ok(String::from_utf8_lossy(&whole[start..][..length]).into_owned())
}

fn read_redis(from: &mut Stream) -> io::Result<(Vec<u8>, Vec<String>)> {
    fn value(from: &mut Stream, whole: &mut Vec<u8>, words: &mut Vec<String>) -> io::Result<()> {
        let head = line(from, whole)?;
        match head.split_at_checked(1).map(|(kind, size)| (kind, size.parse::<usize>())) {
            Some(("*", Ok(count))) => (0..count).try_for_each(|_| value(from, whole, words))?,
            Some(("$", Ok(length))) => words.push(block(from, whole, length)?),
            _ => words.push(head),
        }
        Ok(())
    }
    let (mut whole, mut words) = (Vec::new(), Vec::new());
    value(from, &mut whole, &mut words)?;
    Ok((whole, words))
}

fn read_memcached(from: &mut Stream) -> io::Result<(Vec<u8>, Vec<String>)> {
    let mut whole = Vec::new();
    let words: Vec<String> = line(from, &mut whole)?.split(' ').map(String::from).collect();
    match words[0].as_str() {
        "set" | "add" | "cas" => _ = block(from, &mut whole, words[4].parse().unwrap())?,
        "VALUE" => {
            block(from, &mut whole, words[3].parse().unwrap())?;
            line(from, &mut whole)?;
        }
        _ => {}
    }
    Ok((whole, words))
}
