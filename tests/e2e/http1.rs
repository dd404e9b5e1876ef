//! What crosses the wire in HTTP/1, through the sidecar alone and through the whole path.

use std::{io, net::SocketAddr};

use tidegate_tests::{Front, Message, Peer, Tidegate, ask, get, serve};

/// Replies with the head of each request.
pub(crate) async fn mirror() -> SocketAddr {
    serve(async |mut peer: Peer| {
        loop {
            let request = peer.request().await?;
            let mut head = [&request.first_line[..], b"\r\n"].concat();
            for (name, value) in &request.fields {
                head.extend([name.as_bytes(), b": ", value, b"\r\n"].concat());
            }
            let fields =
                format!("Set-Cookie: a=1\r\nSet-Cookie: b=2\r\nContent-Length: {}", head.len());
            peer.send([format!("HTTP/1.1 200 OK\r\n{fields}\r\n\r\n").as_bytes(), &head].concat())
                .await?;
        }
    })
    .await
}

/// Sends the same bytes for any request, and closes.
async fn canned(reply: impl Into<Vec<u8>>) -> SocketAddr {
    let reply: Vec<u8> = reply.into();
    serve(move |mut peer| {
        let reply = reply.clone();
        async move { peer.request().await.and(peer.send(reply).await) }
    })
    .await
}

pub(crate) fn sorted_fields(mirrored: &Message) -> Vec<&str> {
    let mut lines: Vec<&str> = mirrored.text().lines().skip(1).collect();
    lines.sort();
    lines
}

#[tokio::test]
async fn r17_the_app_decides_on_100_continue() {
    let app = serve(async |mut peer: Peer| {
        loop {
            let head = peer.head().await?;
            assert_eq!(head.field("expect"), Some("100-continue"));
            if head.target() == "/refuse" {
                return peer.send("HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\n\r\n").await;
            }
            peer.send("HTTP/1.1 100 Continue\r\n\r\n").await?;
            let size = peer.body(head).await?.body.len().to_string();
            peer.send(format!("HTTP/1.1 422 No\r\nContent-Length: {}\r\n\r\n{size}", size.len()))
                .await?;
        }
    })
    .await;
    let put = |path| {
        format!(
            "PUT {path} HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: 3000000\r\n\r\n"
        )
    };
    for front in Front::all(app, &["container-concurrency=1", "queue-depth=1"]).await {
        for _cold_then_warm in 0..2 {
            let mut accepted = Peer::asking(front.address, put("/accept")).await;
            assert_eq!(accepted.reply().await.unwrap().status(), 100, "{}", front.name);

            // One of these waits and the other finds the queue full. Neither is told to go on.
            let (mut one, mut other) = (
                Peer::asking(front.address, put("/refuse")).await,
                Peer::asking(front.address, put("/refuse")).await,
            );
            let (full, waiting) = tokio::select! {
                reply = one.reply() => (reply, &mut other),
                reply = other.reply() => (reply, &mut one),
            };
            assert_eq!(full.unwrap().outcome(), (503, "queue-full"));

            accepted.send(vec![0; 3_000_000]).await.unwrap();
            let reply = accepted.reply().await.unwrap();
            assert_eq!((reply.status(), reply.text()), (422, "3000000"));
            let refusal = waiting.reply().await.unwrap();
            assert_eq!((refusal.status(), refusal.field("connection")), (413, Some("close")));
        }
    }
}

#[tokio::test]
async fn an_early_refusal_reaches_a_caller_who_is_still_uploading() {
    let app = serve(async |mut peer: Peer| {
        peer.head().await?;
        peer.send("HTTP/1.1 413 Too Large\r\nContent-Length: 2\r\n\r\nno").await?;
        tokio::io::copy(&mut peer.0, &mut tokio::io::sink()).await.map(drop)
    })
    .await;
    let upload = [
        b"POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 20000000\r\n\r\n",
        &vec![0; 20_000_000][..],
    ]
    .concat();
    for front in Front::all(app, &[]).await {
        for _ in 0..5 {
            assert_eq!(ask(front.address, &upload).await.outcome(), (413, ""), "{}", front.name);
        }
    }
}

#[tokio::test]
async fn informational_replies_come_as_they_are_sent_but_not_to_http_1_0() {
    let app = serve(async |mut peer: Peer| {
        let head = peer.head().await?;
        peer.send("HTTP/1.1 103 Early Hints\r\nLink: </a.css>\r\n\r\n").await?;
        peer.body(head).await?;
        peer.send("HTTP/1.1 404 Gone Fishing\r\nConnection: close\r\n\r\nsorry").await
    })
    .await;
    for front in Front::all(app, &[]).await {
        let mut caller =
            Peer::asking(front.address, "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\n\r\n")
                .await;
        let hints = caller.reply().await.unwrap();
        assert_eq!((hints.status(), hints.field("link")), (103, Some("</a.css>")));
        caller.send("x").await.unwrap();
        assert_eq!(caller.reply().await.unwrap().first_line, b"HTTP/1.1 404 Gone Fishing");

        let old = ask(front.address, "GET / HTTP/1.0\r\n\r\n").await;
        assert_eq!(
            (old.status(), old.text(), old.field("transfer-encoding")),
            (404, "sorry", None)
        );
    }
}

#[tokio::test]
async fn r19_fields_arrive_as_sent_and_forwarded_ones_pick_no_service() {
    let app = mirror().await;
    let gate = Tidegate::up(&format!(
        "a: {{hosts: a, command: APP --relay {app}}}\nb: {{hosts: b, command: APP}}"
    ))
    .await;
    let request = "GET / HTTP/1.1\r\nHost: a\r\nX-Forwarded-Proto: https\r\nX-Forwarded-Host: b\r\nForwarded: host=b\r\n\
                   X-Forwarded-For: 192.0.2.1\r\nConnection: x-hop, keep-alive\r\nX-Hop: 1\r\nKeep-Alive: 5\r\n\r\n";
    let sidecar = Front::sidecar(app, &[]).await;
    for address in [gate.traffic, sidecar.address] {
        let reply = ask(address, request).await;
        let expected = [
            "forwarded: host=b",
            "host: a",
            "x-forwarded-for: 192.0.2.1, 127.0.0.1",
            "x-forwarded-host: b",
            "x-forwarded-proto: https",
        ];
        assert_eq!(sorted_fields(&reply), expected);
        let names: Vec<&str> = reply.fields.iter().map(|(name, _)| &**name).collect();
        assert_eq!(names, ["set-cookie", "set-cookie", "content-length"]);
    }
    assert_eq!(gate.service("b").await.desired, 0);
}

#[tokio::test]
async fn internal_fields_from_a_caller_do_nothing() {
    let app = mirror().await;
    let gate = Tidegate::up(&format!(
        "a: {{hosts: a, command: APP --relay {app}}}
         app: {{hosts: b, command: APP, settings: {{container-concurrency: 1, max-scale: 1}}}}"
    ))
    .await;
    let forged = |url| {
        let fields = "K-Kubelet-Probe: 1\r\nK-Network-Probe: queue\r\nK-Network-Hash: 1\r\nK-Original-Host: b\r\n\
                      K-Proxy-Request: no\r\nKnative-Serving-Revision: app\r\nKnative-Serving-Namespace: n\r\n\
                      Connection: k-proxy-request\r\nUser-Agent: kube-probe/1\r\n\r\n";
        get(url).strip_suffix("\r\n").unwrap().to_owned() + fields
    };
    let reply = ask(gate.traffic, forged("a/")).await;
    assert_eq!(
        sorted_fields(&reply),
        ["host: a", "user-agent: kube-probe/1", "x-forwarded-for: 127.0.0.1"]
    );

    let _held = [
        Peer::asking(gate.traffic, forged("b/?gate=never")).await,
        Peer::asking(gate.traffic, forged("b/?gate=never")).await,
    ];
    gate.until("both count, once each", |app| app.load == 2.0 && app.queued == 1).await;
    assert_eq!(gate.yard.entries("request").len(), 1);
}

#[tokio::test]
async fn an_app_cannot_pose_as_its_sidecar() {
    let app =
        canned("HTTP/1.1 502 Bad\r\nTidegate-Error: connect\r\nContent-Length: 3\r\n\r\napp").await;
    for front in Front::all(app, &[]).await {
        let reply = ask(front.address, get("/")).await;
        assert_eq!((reply.outcome(), reply.text()), ((502, ""), "app"));
    }
}

#[tokio::test]
async fn heads_beyond_hypers_defaults_pass_and_those_beyond_ours_are_refused() {
    let head =
        |target: &str, fields: &str| format!("GET /{target} HTTP/1.1\r\nHost: a\r\n{fields}\r\n");
    for front in Front::all(mirror().await, &[]).await {
        for (request, outcome) in [
            (head(&"a".repeat(60_000), ""), (200, "")),
            (head("", &"X: y\r\n".repeat(1000)), (200, "")),
            (head("", &format!("Cookie: {}\r\n", "c".repeat(200_000))), (200, "")),
            (head(&"a".repeat(70_000), ""), (414, "too-large")),
            (head("", &"X: y\r\n".repeat(1100)), (431, "too-large")),
            (head("", &format!("Cookie: {}\r\n", "c".repeat(300_000))), (431, "too-large")),
            (
                head("", "Content-Length: 5\r\nTransfer-Encoding: chunked\r\n") + "0\r\n\r\n",
                (400, "bad-request"),
            ),
            (
                head("", "Transfer-Encoding: chunked\r\n") + "5\nhello\r\n0\r\n\r\n",
                (400, "bad-request"),
            ),
            (head("", "Transfer-Encoding: identity\r\n"), (501, "bad-request")),
        ] {
            assert_eq!(ask(front.address, &request).await.outcome(), outcome, "{request:.70}");
        }
    }
}

#[tokio::test]
async fn odd_but_real_requests_are_understood() {
    for front in Front::all(mirror().await, &[]).await {
        for (request, seen) in [
            (
                "GET http://other:1/x?y HTTP/1.1\r\nHost: a\r\n\r\n",
                "GET /x?y HTTP/1.1\r\nhost: other:1\r\n",
            ),
            ("GET http://a/<x> HTTP/1.1\r\nHost: a\r\n\r\n", "GET /<x> HTTP/1.1\r\n"),
            ("OPTIONS * HTTP/1.1\r\nHost: a\r\n\r\n", "OPTIONS * HTTP/1.1\r\n"),
            ("\r\nPURGE /a HTTP/1.1\nHost: a\n\n", "PURGE /a HTTP/1.1\r\n"),
            (
                "GET /{a}|^[é]`?q=\"<b>\"#c HTTP/1.1\r\nHost: a\r\n\r\n",
                "GET /{a}|^[é]`?q=\"<b>\"#c HTTP/1.1\r\n",
            ),
            (
                "GET / HTTP/1.1\r\nHost: a\r\nConnection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AA\r\n\r\n",
                "GET / HTTP/1.1\r\nhost: a\r\nx-forwarded-for",
            ),
        ] {
            let reply = ask(front.address, request).await;
            assert!(reply.text().starts_with(seen), "{request:?} became {:?}", reply.text());
        }
    }
}

#[tokio::test]
async fn pipelined_and_kept_alive_requests_are_answered_in_order() -> io::Result<()> {
    for front in Front::all(mirror().await, &[]).await {
        let old = "GET /1 HTTP/1.0\r\nConnection: keep-alive\r\n\r\n";
        let post = "POST /2 HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\n0\r\n\r\n\r\n";
        let mut caller =
            Peer::asking(front.address, [old, post, &get("/<3"), "not http\r\n\r\n"].concat())
                .await;
        for start in ["GET /1 ", "POST /2 ", "GET /<3 ", "malformed"] {
            assert!(caller.reply().await?.text().starts_with(start), "{start}");
        }
        assert!(caller.is_closed().await);
    }
    Ok(())
}

#[tokio::test]
async fn sloppy_replies_pass_and_broken_ones_are_visible() {
    let many = format!(
        "HTTP/1.1 200 OK\r\n{}Content-Length: 2\r\n\r\nok",
        "Set-Cookie: a=b\r\n".repeat(500)
    );
    for (reply, expected) in [
        (&*many, Some(200)),
        ("HTTP/1.0 200\nA : b\nC: d\n folded\n\nok", Some(200)),
        ("HTTP/1.1 799 \r\nContent-Length: 2\r\nContent-Length: 2\r\n\r\nok", Some(799)),
        (
            "HTTP/1.1 200 OK\r\nContent-Length: 9\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n",
            Some(200),
        ),
        ("HTTP/1.1 200 OK\r\nContent-Length: 2\r\nContent-Length: 3\r\n\r\nok", Some(502)),
        ("HTTP/1.1 101 Unasked\r\nConnection: upgrade\r\nUpgrade: x\r\n\r\n", Some(502)),
        ("SSH-2.0\r\n", Some(502)),
        ("HTTP/1.1 200 OK\r\nTransfer-Encoding: identity\r\n\r\nok", Some(502)),
        ("HTTP/1.1 200 OK\r\nBad Name: x\r\nContent-Length: 2\r\n\r\nok", Some(200)),
        ("HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nok", None),
        ("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n", None),
    ] {
        for front in Front::all(canned(reply).await, &[]).await {
            for request in [get("/"), "GET / HTTP/1.0\r\n\r\n".into()] {
                let got = Peer::asking(front.address, &request).await.reply().await.ok();
                assert_eq!(
                    got.as_ref().map(Message::status),
                    expected,
                    "{reply:.80?} for {request:?}"
                );
                assert!(got.is_none_or(|got| got.status() == 502 || got.text() == "ok"));
            }
        }
    }
}

#[tokio::test]
async fn no_absolute_target_reaches_into_the_fields() {
    let app = serve(async |mut peer: Peer| {
        let request = peer.request().await?;
        let seen = format!(
            "{} {}",
            String::from_utf8_lossy(&request.first_line),
            request.field("host").unwrap()
        );
        peer.send(format!("HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n{seen}")).await
    });
    for front in Front::all(app.await, &[]).await {
        let send = async |target: &str| {
            ask(front.address, format!("GET {target} HTTP/1.1\r\nHost: y\r\n\r\n")).await
        };
        assert_eq!(
            send("http://x?a=/\"b").await.text(),
            "GET /?a=/\"b HTTP/1.1 x",
            "{}",
            front.name
        );
        assert_eq!(send("http://x/a#\"b").await.text(), "GET /a#\"b HTTP/1.1 x");
        assert_eq!(send("http://x#/\"aaaaaaaaaaaa").await.outcome(), (400, "bad-request"));
    }
}
