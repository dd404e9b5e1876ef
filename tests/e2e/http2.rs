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
            let handshake =
                h2::server::Builder::new().max_concurrent_streams(streams).handshake(peer.0);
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
    for front in Front::both(app(100, echo).await, &[]).await {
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
    for front in Front::both(app(100, echo).await, &["container-concurrency=1"]).await {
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
    for front in Front::both(app(1, script).await, &["container-concurrency=3"]).await {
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
    for front in Front::both(app(100, script).await, &["idle-timeout=1s"]).await {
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
    for front in Front::both(app(100, script).await, &[]).await {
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
    for front in Front::both(app.await, &[]).await {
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
