//! A stand-in for a Redis proxy, which can answer a command by itself. It speaks RESP2.

use std::{io, sync::Arc};

use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
};

use super::redis::{LOGIN, Redis};

pub enum Action {
    Forward,
    /// Forwards the command twice, and passes on the second reply.
    Repeat,
    /// Answers with this error, and forwards nothing.
    Refuse(&'static str),
    /// Answers with this error, though Redis runs the command.
    FailAndForward(&'static str),
    /// Answers with this reply, as it is on the wire, and forwards nothing.
    Answer(&'static str),
}

/// Starts a proxy to `redis`, and returns its URL. `decide` gets each command as it is on the wire.
pub async fn redis_proxy(
    redis: &Redis,
    decide: impl Fn(&str) -> Action + Send + Sync + 'static,
) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("redis://{LOGIN}{}", listener.local_addr().unwrap());
    let address = redis.address();
    let decide = Arc::new(decide);
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            let server = TcpStream::connect(&address).await.unwrap();
            let decide = Arc::clone(&decide);
            tokio::spawn(async move { serve(client, server, &*decide).await });
        }
    });
    url
}

async fn serve(
    client: TcpStream,
    server: TcpStream,
    decide: impl Fn(&str) -> Action,
) -> io::Result<()> {
    let [mut client, mut server] = [client, server].map(BufReader::new);
    loop {
        let command = read_value(&mut client).await?;
        let (times, error) = match decide(&String::from_utf8_lossy(&command)) {
            Action::Answer(reply) => {
                client.write_all(reply.as_bytes()).await?;
                continue;
            }
            Action::Forward => (1, None),
            Action::Repeat => (2, None),
            Action::Refuse(error) => (0, Some(error)),
            Action::FailAndForward(error) => (1, Some(error)),
        };
        let mut reply = Vec::new();
        for _ in 0..times {
            server.write_all(&command).await?;
            reply = read_value(&mut server).await?;
        }
        client.write_all(&error.map_or(reply, |error| format!("-{error}\r\n").into())).await?;
    }
}

/// Reads the bytes of one command or reply.
async fn read_value(from: &mut BufReader<TcpStream>) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let mut items_left = 1;
    while items_left > 0 {
        let mut line = String::new();
        from.read_line(&mut line).await?;
        let (kind, rest) = line.split_at_checked(1).ok_or(io::ErrorKind::UnexpectedEof)?;
        bytes.extend(line.as_bytes());
        items_left -= 1;
        match (kind, rest.trim().parse::<u64>()) {
            ("*", Ok(count)) => items_left += count,
            ("$", Ok(length)) => _ = from.take(length + 2).read_to_end(&mut bytes).await?,
            _ => {}
        }
    }
    Ok(bytes)
}
