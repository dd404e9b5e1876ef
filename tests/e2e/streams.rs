//! Events, large bodies and WebSockets.

use std::{io, net::SocketAddr, time::Duration};

use futures_util::{SinkExt, StreamExt, future::join_all};
use rand::{Rng, SeedableRng, rngs::StdRng};
use tidegate_tests::{Front, Peer, get, patiently, serve};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    sync::broadcast,
    time::{Instant, sleep},
};
use tokio_tungstenite::tungstenite::Message;

const CHUNKED: &str =
    "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n";

/// Sends a body back while it is still arriving.
async fn echo() -> SocketAddr {
    serve(async |mut peer: Peer| {
        loop {
            let length: u64 = peer.head().await?.field("content-length").unwrap().parse().unwrap();
            peer.send(format!("HTTP/1.1 200 OK\r\nContent-Length: {length}\r\n\r\n")).await?;
            let mut left = length as usize;
            while left > 0 {
                let piece = peer.bytes(left.min(16_384)).await?;
                left -= piece.len();
                peer.send(piece).await?;
            }
        }
    })
    .await
}

#[tokio::test]
async fn r13_each_event_arrives_before_the_next_is_sent_and_leaving_cancels() {
    let (cue, left) = (broadcast::Sender::<&str>::new(1), broadcast::Sender::new(1));
    let channels = (cue.clone(), left.clone());
    let app = serve(move |mut peer| {
        let (mut cues, left) = (channels.0.subscribe(), channels.1.clone());
        async move {
            peer.request().await?;
            peer.send(CHUNKED).await?;
            loop {
                tokio::select! {
                    event = cues.recv() => peer.send_chunk(event.unwrap()).await?,
                    _ = peer.is_closed() => return left.send(()).map(drop).map_err(io::Error::other),
                }
            }
        }
    })
    .await;
    let sidecar =
        Front::sidecar(app, &["container-concurrency=1", "request-log", "metrics=0"]).await;
    for front in [sidecar, Front::whole_path(app, &["container-concurrency=1"]).await] {
        for _cold_then_warm in 0..2 {
            let (mut caller, mut cancelled) =
                (Peer::asking(front.address, get("/")).await, left.subscribe());
            assert_eq!(caller.head().await.unwrap().status(), 200);
            for event in ["data: 1\n\n", "data: 2\n\n"] {
                cue.send(event).unwrap();
                assert_eq!(caller.chunk().await.unwrap().unwrap(), event.as_bytes());
            }
            drop(caller);
            patiently(cancelled.recv()).await.unwrap();
        }
    }
}

#[tokio::test]
async fn r16_a_body_larger_than_every_buffer_is_echoed_in_full_duplex() {
    const BLOCKS: usize = 96;
    let mut block = vec![0; (1 << 20) + 7];
    StdRng::seed_from_u64(16).fill_bytes(&mut block);
    let head =
        format!("POST / HTTP/1.1\r\nHost: a\r\nContent-Length: {}\r\n\r\n", BLOCKS * block.len());
    for front in Front::all(echo().await, &[]).await {
        let mut caller = Peer::asking(front.address, &head).await;
        assert_eq!(caller.head().await.unwrap().status(), 200);
        let (mut from, mut to) = caller.0.get_mut().split();
        let upload = async {
            for _ in 0..BLOCKS {
                to.write_all(&block).await.unwrap();
            }
        };
        let download = async {
            let mut echoed = vec![0; block.len()];
            for _ in 0..BLOCKS {
                from.read_exact(&mut echoed).await.unwrap();
                assert!(echoed == block);
            }
        };
        patiently(async { tokio::join!(upload, download) }).await;
    }
}

#[tokio::test]
async fn r16_many_echoed_bodies_all_come_back_whole() {
    for front in Front::all(echo().await, &["container-concurrency=8"]).await {
        let client = async |seed| {
            let (mut caller, mut body) = (Peer::connect(front.address).await, vec![0; 65_536]);
            StdRng::seed_from_u64(seed).fill_bytes(&mut body);
            for _ in 0..30 {
                caller
                    .send(
                        [b"POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 65536\r\n\r\n", &body[..]]
                            .concat(),
                    )
                    .await
                    .unwrap();
                assert!(caller.reply().await.unwrap().body == body, "{}", front.name);
            }
        };
        join_all((0..32).map(client)).await;
    }
}

#[tokio::test]
async fn a_timer_that_fires_mid_body_aborts_visibly_and_an_upload_is_progress() {
    let app = serve(async |mut peer: Peer| {
        peer.request().await?;
        peer.send(CHUNKED).await?;
        peer.send_chunk("start").await?;
        peer.is_closed().await;
        Ok(())
    })
    .await;
    for front in Front::all(app, &["idle-timeout=1s", "response-start-timeout=1s"]).await {
        let mut caller =
            Peer::asking(front.address, "PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: 15\r\n\r\n")
                .await;
        for _ in 0..15 {
            sleep(Duration::from_millis(100)).await;
            caller.send("x").await.unwrap();
        }
        assert_eq!(caller.head().await.unwrap().status(), 200);
        assert_eq!(caller.chunk().await.unwrap().unwrap(), b"start");
        assert!(caller.chunk().await.is_err());
    }
}

#[tokio::test]
async fn r11_a_websocket_is_ended_only_by_the_idle_timer() {
    let app = serve(async |peer: Peer| {
        let (back, messages) =
            tokio_tungstenite::accept_async(peer.0).await.map_err(io::Error::other)?.split();
        messages.forward(back).await.map_err(io::Error::other)
    })
    .await;
    let scenario = async |front: Front| {
        let stream = TcpStream::connect(front.address).await.unwrap();
        let (mut socket, _) =
            tokio_tungstenite::client_async("ws://test/chat", stream).await.unwrap();
        let mut last_sent = Instant::now();
        for size in (0..20).map(|n| 1 << n) {
            sleep(Duration::from_millis(150)).await;
            last_sent = Instant::now();
            socket.send(Message::binary(vec![7; size])).await.unwrap();
            assert_eq!(socket.next().await.unwrap().unwrap().len(), size);
        }
        assert!(patiently(socket.next()).await.is_none_or(|end| end.is_err()));
        assert!(last_sent.elapsed() >= Duration::from_secs(2), "{}", front.name);
    };
    let timers = ["response-start-timeout=1s", "request-timeout=1s", "idle-timeout=2s"];
    join_all(Front::all(app, &timers).await.map(scenario)).await;
}

#[tokio::test]
async fn a_tunnel_carries_early_bytes_and_a_half_close() {
    let app = serve(async |mut peer: Peer| {
        peer.head().await?;
        peer.send("HTTP/1.1 101 Switching\r\nConnection: upgrade\r\nUpgrade: x\r\n\r\nhello ")
            .await?;
        let mut all = Vec::new();
        peer.0.read_to_end(&mut all).await?;
        peer.send(all).await
    })
    .await;
    for front in Front::all(app, &[]).await {
        let request =
            "GET / HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: x\r\n\r\n\0early";
        let (mut caller, mut all) = (Peer::asking(front.address, request).await, String::new());
        assert_eq!(caller.head().await.unwrap().field("upgrade"), Some("x"));
        caller.0.shutdown().await.unwrap();
        patiently(caller.0.read_to_string(&mut all)).await.unwrap();
        assert_eq!(all, "hello \0early");
    }
}

#[tokio::test]
async fn informational_replies_keep_a_request_alive() {
    let app = serve(async |mut peer: Peer| {
        peer.request().await?;
        for _ in 0..15 {
            sleep(Duration::from_millis(100)).await;
            peer.send("HTTP/1.1 102 Processing\r\n\r\n").await?;
        }
        peer.send("HTTP/1.1 204 Done\r\n\r\n").await
    });
    let scenario = async |front: Front| {
        let mut caller = Peer::asking(front.address, get("/")).await;
        for status in [102; 15].into_iter().chain([204]) {
            assert_eq!(caller.reply().await.unwrap().status(), status);
        }
    };
    join_all(Front::all(app.await, &["idle-timeout=1s"]).await.map(scenario)).await;
}
