//! Finding out, after a failure, whether a server is up and only differs about TLS. No secret is sent.

use std::sync::Arc;
use std::time::Duration;

use posse_config::{Host, Tls};
use rustls::ClientConnection;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::tls;

const PATIENCE: Duration = Duration::from_secs(1);
/// The first byte of a TLS alert, and of a handshake.
const TLS_RECORDS: [u8; 2] = [0x15, 0x16];

/// What to say, if the server answers in the other scheme.
pub(super) async fn mismatch(host: &Host, wants_tls: bool) -> Option<&'static str> {
    let (greeting, answers, words) = match wants_tls {
        true => (b"PING\r\n".to_vec(), *b"+-", "it does not speak TLS; try redis:// in place of rediss://"),
        false => (hello()?, TLS_RECORDS, "it speaks TLS; try rediss:// in place of redis://"),
    };
    let greet = async {
        let mut stream = TcpStream::connect((host.host.as_str(), host.port)).await?;
        stream.write_all(&greeting).await?;
        stream.read_u8().await
    };
    answers.contains(&timeout(PATIENCE, greet).await.ok()?.ok()?).then_some(words)
}

fn hello() -> Option<Vec<u8>> {
    let config = tls::client_config(&Tls { verify_mode: Some(0), ..Tls::default() }, &Default::default()).ok()?;
    let mut bytes = Vec::new();
    ClientConnection::new(Arc::new(config), "localhost".try_into().ok()?).ok()?.write_tls(&mut bytes).ok()?;
    Some(bytes)
}
