//! HTTP/2 without TLS, frame by frame.

use std::{future::poll_fn, io, net::SocketAddr};

use bytes::Bytes;
use futures_util::future::join_all;
use h2::{Reason, RecvStream, client::SendRequest, server::SendResponse};
use http::{HeaderMap, Request, Response};
use tidegate_tests::{Front, Peer, patiently, serve};
use tokio::{net::TcpStream, sync::broadcast};

type Respond = SendResponse<Bytes>;

async fn app<Script, Running>(streams: u32, script: Script) -> SocketAddr
where
    Script: Fn(Request<RecvStream>, Respond) -> Running + Clone + Send + Sync + 'static,
    Running: Future<Output = Result<(), h2::Error>> + Send + 'static,
{
    serve(move |peer: Peer| {
        let script = script.clone();
        async move {
            let handshake = h2::server::Builder::new()
                .max_concurrent_streams(streams)
                .max_header_list_size(1 << 20)
                .handshake(peer.0);
            let mut connection = handshake.await.map_err(io::Error::other)?;
            while let Some(Ok((request, respond))) = connection.accept().await {
                tokio::spawn(script(request, respond));
            }
            Ok(())
        }
    })
    .await
}

async fn connect(address: SocketAddr) -> SendRequest<Bytes> {
    let (sender, connection) =
        h2::client::handshake(TcpStream::connect(address).await.unwrap()).await.unwrap();
    tokio::spawn(connection);
    sender
}

fn request(method: &str, path: &str) -> Request<()> {
    Request::builder().method(method).uri(format!("http://test{path}")).body(()).unwrap()
}

async fn read_all(body: &mut RecvStream) -> Result<Vec<u8>, h2::Error> {
    let mut all = Vec::new();
    while let Some(data) = patiently(body.data()).await.transpose()? {
        body.flow_control().release_capacity(data.len())?;
        all.extend(data);
    }
    Ok(all)
}

async fn echo(request: Request<RecvStream>, mut respond: Respond) -> Result<(), h2::Error> {
    if request.headers().contains_key("expect") {
        respond.send_informational(Response::builder().status(100).body(()).unwrap())?;
    }
    let (head, mut body) = request.into_parts();
    let all = read_all(&mut body).await?;
    let reply = Response::builder().header("seen", head.uri.to_string()).body(()).unwrap();
    let mut sink = respond.send_response(reply, false)?;
    sink.send_data(all.into(), false)?;
    sink.send_trailers(body.trailers().await?.unwrap_or_default())
}

#[tokio::test]
async fn targets_informational_replies_bodies_and_trailers_pass_both_ways() {
    for front in Front::all(app(100, echo).await, &[]).await {
        let mut request = request("POST", "//a%2F/../b?c=%20&");
        request.headers_mut().insert("expect", "100-continue".parse().unwrap());
        let (mut reply, mut upload) =
            connect(front.address).await.send_request(request, false).unwrap();
        let early = patiently(poll_fn(|cx| reply.poll_informational(cx))).await;
        assert_eq!(early.unwrap().unwrap().status(), 100);

        let body: Vec<u8> = (0..3_000_000_u32).map(|n| (n % 251) as u8).collect();
        let trailers = HeaderMap::from_iter([("x-sum".parse().unwrap(), "41".parse().unwrap())]);
        upload.send_data(body.clone().into(), false).unwrap();
        upload.send_trailers(trailers.clone()).unwrap();
        let (head, mut echoed) = patiently(reply).await.unwrap().into_parts();
        assert_eq!(head.headers["seen"], "http://test//a%2F/../b?c=%20&");
        assert!(read_all(&mut echoed).await.unwrap() == body);
        assert_eq!(echoed.trailers().await.unwrap(), Some(trailers));
    }
}

#[tokio::test]
async fn queued_uploads_do_not_block_the_stream_that_has_the_slot() {
    for front in Front::all(app(100, echo).await, &["container-concurrency=1"]).await {
        let sender = connect(front.address).await;
        let call = async |_| {
            let (reply, mut upload) =
                sender.clone().send_request(request("POST", "/"), false).unwrap();
            upload.send_data(vec![1; 400_000].into(), true).unwrap();
            read_all(patiently(reply).await.unwrap().body_mut()).await.unwrap().len()
        };
        assert_eq!(join_all((0..40).map(call)).await, [400_000; 40]);
    }
}

#[tokio::test]
async fn r13_events_flow_past_an_apps_stream_limit_and_a_reset_reaches_it() {
    let resets = broadcast::Sender::new(8);
    let notify = resets.clone();
    let script = move |_, mut respond: Respond| {
        let notify = notify.clone();
        async move {
            let mut sink = respond.send_response(Response::new(()), false)?;
            sink.send_data("event".into(), false)?;
            _ = poll_fn(|cx| sink.poll_reset(cx)).await;
            _ = notify.send(());
            Ok(())
        }
    };
    for front in Front::all(app(1, script).await, &["container-concurrency=3"]).await {
        let (sender, mut cancelled) = (connect(front.address).await, resets.subscribe());
        for _cold_then_warm in 0..2 {
            let open = async |_| {
                let (reply, _) = sender.clone().send_request(request("GET", "/"), true).unwrap();
                let mut body = patiently(reply).await.unwrap().into_body();
                assert_eq!(patiently(body.data()).await.unwrap().unwrap(), "event");
                body
            };
            drop(join_all((0..3).map(open)).await);
            for _ in 0..3 {
                patiently(cancelled.recv()).await.unwrap();
            }
        }
    }
}

#[tokio::test]
async fn a_broken_or_timed_out_reply_is_reset() {
    let script = async |request: Request<RecvStream>, mut respond: Respond| {
        let mut sink = respond.send_response(Response::new(()), false)?;
        sink.send_data("start".into(), false)?;
        // Any byte from the caller is the cue to break off.
        request.into_body().data().await;
        sink.send_reset(Reason::NO_ERROR);
        Ok(())
    };
    for front in Front::all(app(100, script).await, &["idle-timeout=1s"]).await {
        for breaks in [true, false] {
            let (reply, mut upload) =
                connect(front.address).await.send_request(request("POST", "/"), false).unwrap();
            let mut body = patiently(reply).await.unwrap().into_body();
            assert_eq!(body.data().await.unwrap().unwrap(), "start");
            if breaks {
                upload.send_data("x".into(), false).unwrap();
            }
            assert!(read_all(&mut body).await.unwrap_err().is_reset(), "{}", front.name);
        }
    }
}

#[tokio::test]
async fn a_refused_stream_is_sent_again_with_its_body() {
    let script = async |request: Request<RecvStream>, mut respond: Respond| match u32::from(
        respond.stream_id(),
    ) % 4
    {
        1 => {
            request.into_body().data().await;
            respond.send_reset(Reason::REFUSED_STREAM);
            Ok(())
        }
        _ => echo(request, respond).await,
    };
    for front in Front::all(app(100, script).await, &[]).await {
        let (reply, mut upload) =
            connect(front.address).await.send_request(request("POST", "/"), false).unwrap();
        upload.send_data("once".into(), true).unwrap();
        assert_eq!(read_all(patiently(reply).await.unwrap().body_mut()).await.unwrap(), b"once");
    }
}

#[tokio::test]
async fn an_app_without_http2_is_named_as_the_cause() {
    let app = serve(async |mut peer: Peer| {
        peer.head().await?;
        peer.send("HTTP/1.1 505 HTTP Version Not Supported\r\n\r\n").await
    });
    for front in Front::all(app.await, &[]).await {
        for method in ["GET", "HEAD"] {
            let (reply, _) =
                connect(front.address).await.send_request(request(method, "/"), true).unwrap();
            let reply = patiently(reply).await.unwrap();
            assert_eq!(
                (reply.status().as_u16(), reply.headers()["tidegate-error"].as_bytes()),
                (502, &b"no-http2"[..])
            );
            assert_eq!(reply.body().is_end_stream(), method == "HEAD");
        }
    }
}

#[tokio::test]
async fn a_head_of_200_kb_passes() {
    for front in Front::all(app(100, echo).await, &[]).await {
        let mut request = request("GET", "/");
        for name in 0..20 {
            let name: http::HeaderName = format!("x-{name}").parse().unwrap();
            request.headers_mut().insert(name, "|".repeat(10_000).parse().unwrap());
        }
        let (reply, _) = connect(front.address).await.send_request(request, true).unwrap();
        assert_eq!(patiently(reply).await.unwrap().status(), 200);
    }
}

#[tokio::test]
async fn tiny_frames_that_nobody_reads_do_not_end_a_shared_connection() {
    const STREAMS: usize = 6;
    const FRAMES: usize = 150_000;
    let sent = broadcast::Sender::new(STREAMS);
    let notify = sent.clone();
    let script = move |_, mut respond: Respond| {
        let notify = notify.clone();
        async move {
            let mut sink = respond.send_response(Response::new(()), false)?;
            for left in (0..FRAMES).rev() {
                sink.reserve_capacity(1);
                while sink.capacity() == 0 {
                    poll_fn(|cx| sink.poll_capacity(cx)).await.transpose()?;
                }
                sink.send_data("x".into(), left == 0)?;
            }
            _ = notify.send(());
            Ok(())
        }
    };
    let (front, mut sent) = (Front::sidecar(app(100, script).await, &[]).await, sent.subscribe());
    let tcp = TcpStream::connect(front.address).await.unwrap();
    let handshake = h2::client::Builder::new()
        .initial_window_size(1)
        .data_frame_budget(usize::MAX / 2)
        .handshake::<_, Bytes>(tcp);
    let (mut sender, mut connection) = handshake.await.unwrap();
    let replies = [(); STREAMS].map(|()| sender.send_request(request("GET", "/"), true).unwrap().0);
    tokio::select! {
        ended = &mut connection => panic!("{ended:?}"),
        () = patiently(async { for _ in 0..STREAMS { sent.recv().await.unwrap() } }) => {}
    }
    connection.set_initial_window_size(1 << 20).unwrap();
    tokio::spawn(connection);
    let read = async |reply: h2::client::ResponseFuture| {
        read_all(reply.await.unwrap().body_mut()).await.unwrap().len()
    };
    assert_eq!(join_all(replies.map(read)).await, [FRAMES; STREAMS]);
}

#[tokio::test]
async fn a_drain_does_not_cut_off_a_reply_that_the_caller_reads_slowly() {
    const SIZE: usize = 300_000;
    const FIN_WAIT_1: &str = "04";
    let script = async |_, mut respond: Respond| {
        respond.send_response(Response::new(()), false)?.send_data(vec![0; SIZE].into(), true)
    };
    let front = Front::sidecar(app(100, script).await, &[]).await;
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(16 << 10).unwrap();
    let tcp = socket.connect(front.address).await.unwrap();
    let mut builder = h2::client::Builder::new();
    builder.initial_window_size(2_000_000).initial_connection_window_size(2_000_000);
    let (mut sender, mut connection) = builder.handshake::<_, Bytes>(tcp).await.unwrap();
    let (mut pings, reply) = (
        connection.ping_pong().unwrap(),
        sender.send_request(request("GET", "/"), true).unwrap().0,
    );
    let mut body = tokio::select! {
        ended = &mut connection => panic!("{ended:?}"),
        reply = reply => reply.unwrap().into_body(),
    };

    // The rest is left in the kernel until the sidecar has closed its side, and then we speak.
    front.process.signal(rustix::process::Signal::TERM);
    let port = format!(":{:04X}", front.address.port());
    tidegate_tests::until("the sidecar has closed", async || {
        let sockets = std::fs::read_to_string("/proc/net/tcp").unwrap();
        sockets.lines().any(|line| {
            let columns: Vec<&str> = line.split_whitespace().collect();
            columns[1].ends_with(&port) && columns[3] == FIN_WAIT_1
        })
    })
    .await;
    pings.send_ping(h2::Ping::opaque()).unwrap();
    tokio::spawn(connection);
    assert_eq!(read_all(&mut body).await.unwrap().len(), SIZE);
}
