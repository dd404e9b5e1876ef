//! HTTP/1 at the level of bytes, for either end, with none of the product's code.

use std::{io, net::SocketAddr, time::Duration};

use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
};

use crate::patiently;

pub struct Peer(pub BufReader<TcpStream>);

/// A request or a reply. Names are in lower case.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Message {
    pub first_line: Vec<u8>,
    pub fields: Vec<(String, Vec<u8>)>,
    pub body: Vec<u8>,
    pub trailers: Vec<(String, Vec<u8>)>,
}

/// Sends `request` on a new connection, and reads the first reply.
pub async fn ask(address: SocketAddr, request: impl AsRef<[u8]>) -> Message {
    Peer::asking(address, request).await.reply().await.unwrap()
}

/// `url` is a path, or a host and a path.
pub fn get(url: &str) -> String {
    let (host, path) = url.split_at(url.find('/').unwrap());
    format!("GET {path} HTTP/1.1\r\nHost: {}\r\n\r\n", if host.is_empty() { "test" } else { host })
}

/// Runs `script` on each connection that sends something, for the rest of the test.
pub async fn serve<Script, Running>(script: Script) -> SocketAddr
where
    Script: Fn(Peer) -> Running + Clone + Send + 'static,
    Running: Future<Output = io::Result<()>> + Send,
{
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let (mut peer, script) = (Peer::new(stream), script.clone());
            tokio::spawn(async move {
                if !peer.is_closed().await {
                    _ = script(peer).await;
                }
            });
        }
    });
    address
}

impl Peer {
    pub fn new(stream: TcpStream) -> Self {
        _ = stream.set_nodelay(true);
        Self(BufReader::new(stream))
    }

    pub async fn connect(address: SocketAddr) -> Self {
        Self::new(TcpStream::connect(address).await.unwrap())
    }

    pub async fn asking(address: SocketAddr, request: impl AsRef<[u8]>) -> Self {
        let mut peer = Self::connect(address).await;
        peer.send(request).await.unwrap();
        peer
    }

    pub async fn send(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        patiently(self.0.write_all(bytes.as_ref())).await
    }

    pub async fn send_chunk(&mut self, data: impl AsRef<[u8]>) -> io::Result<()> {
        let data = data.as_ref();
        self.send([format!("{:x}\r\n", data.len()).as_bytes(), data, b"\r\n"].concat()).await
    }

    /// Waits for a byte or the end, and tells which came.
    pub async fn is_closed(&mut self) -> bool {
        !matches!(self.0.fill_buf().await, Ok([_, ..]))
    }

    pub async fn head(&mut self) -> io::Result<Message> {
        let first_line = self.line().await?;
        Ok(Message { first_line, fields: self.fields().await?, ..Message::default() })
    }

    pub async fn request(&mut self) -> io::Result<Message> {
        let head = self.head().await?;
        self.body(head).await
    }

    pub async fn reply(&mut self) -> io::Result<Message> {
        let head = self.head().await?;
        if matches!(head.status(), 100..200 | 204 | 304) { Ok(head) } else { self.body(head).await }
    }

    /// Reads the body that `message` announces. One that is cut short is an error.
    pub async fn body(&mut self, mut message: Message) -> io::Result<Message> {
        if message.field("transfer-encoding").is_some() {
            while let Some(data) = self.chunk().await? {
                message.body.extend(data);
            }
            message.trailers = self.fields().await?;
        } else if let Some(length) = message.field("content-length") {
            message.body = self.bytes(length.parse().unwrap()).await?;
        } else if message.first_line.starts_with(b"HTTP/") {
            patiently(self.0.read_to_end(&mut message.body)).await?;
        }
        Ok(message)
    }

    /// `None` is the last chunk, after which the trailers are still to be read.
    pub async fn chunk(&mut self) -> io::Result<Option<Vec<u8>>> {
        let size = String::from_utf8(self.line().await?).unwrap();
        let size = usize::from_str_radix(size.split(';').next().unwrap(), 16).unwrap();
        if size == 0 {
            return Ok(None);
        }
        let data = self.bytes(size).await?;
        assert_eq!(self.line().await?, b"");
        Ok(Some(data))
    }

    pub async fn bytes(&mut self, count: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; count];
        patiently(self.0.read_exact(&mut bytes)).await.map(|_| bytes)
    }

    pub async fn fields(&mut self) -> io::Result<Vec<(String, Vec<u8>)>> {
        let mut fields = Vec::new();
        loop {
            let line = self.line().await?;
            let Some(colon) = line.iter().position(|byte| *byte == b':') else { return Ok(fields) };
            let name = String::from_utf8_lossy(&line[..colon]).to_lowercase();
            fields.push((name, line[colon + 1..].trim_ascii().to_vec()));
        }
    }

    async fn line(&mut self) -> io::Result<Vec<u8>> {
        let mut line = Vec::new();
        patiently(self.0.read_until(b'\n', &mut line)).await?;
        line.strip_suffix(b"\r\n").map(<[u8]>::to_vec).ok_or(io::ErrorKind::UnexpectedEof.into())
    }
}

impl Message {
    pub fn status(&self) -> u16 {
        self.target().parse().unwrap()
    }

    pub fn target(&self) -> String {
        String::from_utf8_lossy(self.first_line.split(|byte| *byte == b' ').nth(1).unwrap()).into()
    }

    /// A parameter of the target's query.
    pub fn query(&self, name: &str) -> Option<String> {
        let pairs = self.target();
        let mut pairs = pairs.split(['?', '&']).filter_map(|pair| pair.split_once('='));
        pairs.find(|(key, _)| *key == name).map(|(_, value)| value.to_owned())
    }

    pub fn field(&self, name: &str) -> Option<&str> {
        let found = self.fields.iter().find(|(field, _)| field == name);
        found.map(|(_, value)| str::from_utf8(value).unwrap())
    }

    pub fn text(&self) -> &str {
        str::from_utf8(&self.body).unwrap()
    }

    /// How long `test-app` says that it took to listen.
    pub fn start_up(&self) -> Duration {
        Duration::from_micros(self.field("start-up").unwrap().parse().unwrap())
    }

    /// The status, and `Tidegate-Error` if there is one.
    pub fn outcome(&self) -> (u16, &str) {
        (self.status(), self.field("tidegate-error").unwrap_or_default())
    }
}
