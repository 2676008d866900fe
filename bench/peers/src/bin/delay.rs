//! `delay LISTEN_PORT REDIS_PORT`: a loopback proxy that adds a millisecond to each round trip.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::time::{Duration, Instant};
use std::{env, sync::mpsc, thread};

const DELAY: Duration = Duration::from_millis(1);

fn main() -> io::Result<()> {
    let address = |position| format!("127.0.0.1:{}", env::args().nth(position).unwrap_or_default());
    for client in TcpListener::bind(address(1))?.incoming() {
        let (client, server) = (client?, TcpStream::connect(address(2))?);
        client.set_nodelay(true)?;
        server.set_nodelay(true)?;
        let (mut requests, mut replies) = (client.try_clone()?, server.try_clone()?);
        let (queue, queued) = mpsc::channel();
        thread::spawn(move || {
            let mut buffer = vec![0; 256 << 10];
            while let Ok(count @ 1..) = requests.read(&mut buffer) {
                _ = queue.send((Instant::now() + DELAY, buffer[..count].to_vec()));
            }
        });
        thread::spawn(move || {
            for (due, bytes) in queued {
                thread::sleep(due.saturating_duration_since(Instant::now()));
                _ = (&server).write_all(&bytes);
            }
            server.shutdown(Shutdown::Both)
        });
        thread::spawn(move || {
            let mut buffer = vec![0; 256 << 10];
            while let Ok(count @ 1..) = replies.read(&mut buffer) {
                _ = (&client).write_all(&buffer[..count]);
            }
        });
    }
    Ok(())
}
