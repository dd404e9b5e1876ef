//! gRPC, with tonic at both ends.

use std::{convert::Infallible, io, net::SocketAddr};

use futures_util::{StreamExt, future::select_all, stream};
use hyper::{body::Incoming, service::service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tidegate_tests::{Front, Peer, Tidegate, patiently, serve};
use tokio::sync::mpsc;
use tonic::{Code, Request, Response, Status, Streaming, client, server, transport::Channel};
use tonic_prost::ProstCodec;

type Codec = ProstCodec<String, String>;

/// Echoes each message, and fails with a trailer of its own on "fail".
struct Echo;

impl server::StreamingService<String> for Echo {
    type Response = String;
    type ResponseStream = stream::BoxStream<'static, Result<String, Status>>;
    type Future = std::future::Ready<Result<Response<Self::ResponseStream>, Status>>;

    fn call(&mut self, request: Request<Streaming<String>>) -> Self::Future {
        let refuses = request.metadata().contains_key("refuse");
        let replies = request.into_inner().map(|text| {
            text.and_then(|text| if text == "fail" { Err(failure()) } else { Ok(text) })
        });
        std::future::ready(if refuses {
            Err(failure())
        } else {
            Ok(Response::new(replies.boxed()))
        })
    }
}

fn failure() -> Status {
    let mut status = Status::failed_precondition("not now: 100%");
    status.metadata_mut().insert("x-why", "because".parse().unwrap());
    status
}

async fn app() -> SocketAddr {
    serve(async |peer: Peer| {
        let service = service_fn(async |request: http::Request<Incoming>| {
            Ok::<_, Infallible>(server::Grpc::new(Codec::default()).streaming(Echo, request).await)
        });
        let builder = hyper::server::conn::http2::Builder::new(TokioExecutor::new());
        builder.serve_connection(TokioIo::new(peer.0), service).await.map_err(io::Error::other)
    })
    .await
}

async fn channel(address: SocketAddr) -> Channel {
    Channel::from_shared(format!("http://{address}")).unwrap().connect().await.unwrap()
}

async fn unary(channel: &Channel, request: Request<String>) -> Result<String, Status> {
    let mut client = client::Grpc::new(channel.clone());
    client.ready().await.unwrap();
    let reply = client.unary(request, "/test.Echo/Say".parse().unwrap(), Codec::default());
    patiently(reply).await.map(Response::into_inner)
}

async fn conversation(
    channel: &Channel,
) -> Result<(mpsc::Sender<String>, Streaming<String>), Status> {
    let (mut client, (sender, mut receiver)) =
        (client::Grpc::new(channel.clone()), mpsc::channel(1));
    client.ready().await.unwrap();
    let messages = Request::new(stream::poll_fn(move |cx| receiver.poll_recv(cx)));
    let replies = client.streaming(messages, "/test.Echo/Say".parse().unwrap(), Codec::default());
    Ok((sender, patiently(replies).await?.into_inner()))
}

fn assert_is_the_apps(status: &Status) {
    assert_eq!((status.code(), status.message()), (Code::FailedPrecondition, "not now: 100%"));
    assert_eq!(status.metadata().get("x-why").unwrap(), "because");
}

#[tokio::test]
async fn r14_each_kind_of_call_works_from_zero_with_its_status_and_trailers() {
    let app = app().await;
    for front in Front::all(app, &[]).await {
        assert_eq!(
            unary(&channel(front.address).await, Request::new("hi".into())).await.unwrap(),
            "hi"
        );
    }
    for front in Front::all(app, &[]).await {
        let mut request = Request::new("hi".to_owned());
        request.metadata_mut().insert("refuse", "1".parse().unwrap());
        assert_is_the_apps(&unary(&channel(front.address).await, request).await.unwrap_err());
    }
    for front in Front::all(app, &[]).await {
        let (say, mut replies) = conversation(&channel(front.address).await).await.unwrap();
        for text in ["one".to_owned(), "two".repeat(500_000)] {
            say.send(text.clone()).await.unwrap();
            assert!(patiently(replies.message()).await.unwrap() == Some(text));
        }
        say.send("fail".into()).await.unwrap();
        assert_is_the_apps(&patiently(replies.message()).await.unwrap_err());
    }
}

#[tokio::test]
async fn r14_each_stream_takes_a_slot_and_our_refusals_have_a_grpc_status() {
    for front in Front::all(app().await, &["container-concurrency=2", "queue-depth=7"]).await {
        let channel = channel(front.address).await;
        let mut open =
            vec![conversation(&channel).await.unwrap(), conversation(&channel).await.unwrap()];
        let calls = (0..8).map(|_| Box::pin(conversation(&channel)));
        let (refused, _, mut waiting) = select_all(calls).await;
        let status = refused.unwrap_err();
        assert_eq!(
            (status.code(), status.message()),
            (Code::Unavailable, "pending request queue full")
        );

        while !waiting.is_empty() {
            let (say, mut replies) = open.remove(0);
            drop(say);
            assert_eq!(patiently(replies.message()).await.unwrap(), None);
            let (admitted, _, rest) = select_all(waiting).await;
            open.push(admitted.unwrap());
            waiting = rest;
        }
    }
}

#[tokio::test]
async fn a_split_carries_grpc_to_an_outside_backend() {
    let backend = format!("url: 'http://{}'", app().await);
    let file =
        format!("\nsplits:\ns: {{backends: [{{name: a, {backend}}}, {{name: b, {backend}}}]}}");
    let gate = Tidegate::up(&file).await;
    let channel = channel(gate.traffic).await;
    assert_eq!(unary(&channel, Request::new("hello".into())).await.unwrap(), "hello");
    assert_is_the_apps(&unary(&channel, Request::new("fail".into())).await.unwrap_err());
}
