//! The example as a process, on a real PostgreSQL.

#[path = "../../../tests/support/postgres.rs"]
mod postgres;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

struct Shop(Child);

impl Drop for Shop {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
fn a_write_from_the_app_or_from_psql_ends_its_pages() {
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let database = postgres::PostgresServer::start(port);
    let mut shop = Command::new(env!("CARGO_BIN_EXE_postgres-shop"));
    shop.env("DATABASE_URL", database.url()).env("PORT", "0").env_remove("CACHE_URL");
    let mut shop = Shop(shop.stdout(Stdio::piped()).spawn().unwrap());
    let mut output = BufReader::new(shop.0.stdout.take().unwrap()).lines();
    let ready = output.next().unwrap().unwrap();
    let address = ready.trim_start_matches("http://").split(' ').next().unwrap();
    let send = |request: &str, body: &str| {
        let (mut stream, mut response) = (TcpStream::connect(address).unwrap(), String::new());
        write!(stream, "{request} HTTP/1.0\r\ncontent-length: {}\r\n\r\n{body}", body.len())
            .unwrap();
        stream.read_to_string(&mut response).unwrap();
        response
    };

    for name in ["Teapot", "Mug"] {
        send("PUT /products/1", name);
        for page in ["GET /products/1", "GET /products"] {
            for outcome in ["stored", "hit"] {
                let response = send(page, "");
                assert!(response.ends_with(name) && response.contains(outcome), "{response}");
            }
        }
    }
    database.sql("update products set name = 'Kettle'");
    let deadline = Instant::now() + Duration::from_secs(30);
    while !send("GET /products/1", "").ends_with("Kettle") {
        assert!(Instant::now() < deadline);
    }
}
