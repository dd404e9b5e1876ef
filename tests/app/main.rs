//! The app of the end-to-end tests. It writes what happens to it to `./journal`.
//!
//! A request's query steers it: `id` names it in the journal, `ms` is its work, `gate` is a file to
//! wait for, `crash` ends the process, `fail` asks for a 503, and `then` lists hosts to call in a chain `via` an address.
//! The reply is the version and the process id.

use std::{
    fs::OpenOptions,
    io::{self, Write},
    net::{Ipv4Addr, SocketAddr},
    path::Path,
    process,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::SeqCst},
    },
    time::Duration,
};

use clap::Parser;
use tidegate_tests::{Message, Peer, ask, get};
use tokio::{
    io::{copy, copy_bidirectional},
    net::{TcpListener, TcpStream},
    signal::unix::{SignalKind, signal},
    time::{Instant, sleep},
};

#[derive(Parser)]
struct Flags {
    /// Only pass bytes on to this address, where a test plays the app
    #[arg(long)]
    relay: Option<SocketAddr>,
    #[arg(long, default_value_t = Ipv4Addr::LOCALHOST)]
    ip: Ipv4Addr,
    #[arg(long, default_value = "v1")]
    version: String,
    /// Wait this long before listening
    #[arg(long, default_value_t = 0)]
    start_ms: u64,
    /// Wait for this file before listening
    #[arg(long)]
    start_gate: Option<String>,
    /// Answer 503 to everything until this file exists
    #[arg(long)]
    ready_gate: Option<String>,
    #[arg(long)]
    ignore_term: bool,
}

static AT_ONCE: AtomicU32 = AtomicU32::new(0);

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let (started, flags) = (Instant::now(), Arc::new(Flags::parse()));
    if flags.relay.is_none() {
        tokio::spawn(die_on_term(signal(SignalKind::terminate())?, flags.ignore_term));
        note("start", 0, &flags.version)?;
    }
    if flags.start_ms > 0 {
        sleep(Duration::from_millis(flags.start_ms)).await;
    }
    pass(flags.start_gate.as_deref()).await;
    let listener = TcpListener::bind((flags.ip, std::env::var("PORT")?.parse()?)).await?;
    let start_up = started.elapsed();
    loop {
        let (stream, _) = listener.accept().await?;
        match flags.relay {
            Some(target) => tokio::spawn(relay(stream, target)),
            None => tokio::spawn(answer(Peer::new(stream), flags.clone(), start_up)),
        };
    }
}

/// It does not drain, so a signal that comes too early fails a request.
async fn die_on_term(mut term: tokio::signal::unix::Signal, ignore: bool) -> io::Result<()> {
    while term.recv().await.is_some() {
        note("term", AT_ONCE.load(SeqCst), "-")?;
        if !ignore {
            process::exit(0);
        }
    }
    Ok(())
}

async fn relay(mut stream: TcpStream, target: SocketAddr) -> io::Result<()> {
    let mut target = TcpStream::connect(target).await?;
    stream.set_nodelay(true).and(target.set_nodelay(true))?;
    copy_bidirectional(&mut stream, &mut target).await.map(drop)
}

async fn answer(mut peer: Peer, flags: Arc<Flags>, start_up: Duration) -> io::Result<()> {
    while !peer.is_closed().await {
        let request = peer.request().await?;
        let is_ready = flags.ready_gate.as_ref().is_none_or(|gate| Path::new(gate).exists());
        if request.target() != "/ready" {
            let id = request.query("id").unwrap_or_else(|| "-".into());
            note("request", AT_ONCE.fetch_add(1, SeqCst) + 1, &id)?;
            let is_over = work(&request, &mut peer).await;
            AT_ONCE.fetch_sub(1, SeqCst);
            if is_over {
                break;
            }
        }
        let own = start_up + call_next(&request).await;
        let is_ready = is_ready && request.query("fail").is_none();
        let status = if is_ready { "200 OK" } else { "503 Not Ready" };
        let body = format!("{} {}", flags.version, process::id());
        let fields = format!("Start-Up: {}\r\nContent-Length: {}", own.as_micros(), body.len());
        peer.send(format!("HTTP/1.1 {status}\r\n{fields}\r\n\r\n{body}")).await?;
    }
    Ok(())
}

/// Calls the next service of a chain, and returns the start-up time of all that follow.
async fn call_next(request: &Message) -> Duration {
    let (Some(chain), Some(Ok(via))) =
        (request.query("then"), request.query("via").map(|it| it.parse()))
    else {
        return Duration::ZERO;
    };
    let url = match chain.split_once(',') {
        Some((next, rest)) => format!("{next}/?then={rest}&via={via}"),
        None => format!("{chain}/"),
    };
    ask(via, get(&url)).await.start_up()
}

/// Returns whether the connection is over.
async fn work(request: &Message, peer: &mut Peer) -> bool {
    if request.query("crash").is_some() {
        process::exit(9);
    }
    if request.field("upgrade").is_some() {
        _ = peer
            .send("HTTP/1.1 101 Switching\r\nConnection: upgrade\r\nUpgrade: echo\r\n\r\n")
            .await;
        let (mut from, mut to) = peer.0.get_mut().split();
        _ = copy(&mut from, &mut to).await;
        return true;
    }
    let work = async {
        if let Some(millis) = request.query("ms").and_then(|millis| millis.parse().ok()) {
            sleep(Duration::from_millis(millis)).await;
        }
        pass(request.query("gate").as_deref()).await;
    };
    tokio::select! {
        biased;
        () = work => false,
        true = peer.is_closed() => true,
    }
}

async fn pass(gate: Option<&str>) {
    while gate.is_some_and(|gate| !Path::new(gate).exists()) {
        sleep(Duration::from_millis(5)).await;
    }
}

fn note(event: &str, at_once: u32, id: &str) -> io::Result<()> {
    let line = format!("{event} {} {at_once} {id}\n", process::id());
    OpenOptions::new().create(true).append(true).open("journal")?.write_all(line.as_bytes())
}
