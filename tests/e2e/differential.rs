//! The same seeded exchanges, directly and through the proxies. Both ends must see the same.

use std::{io, net::SocketAddr, sync::Arc};

use parking_lot::Mutex;
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use tidegate_tests::{Front, Message, Peer, serve};

const CASES: u64 = 400;

/// What the app saw, and each reply that the caller got.
type Exchange = (Message, Vec<Message>);

struct Dice(StdRng);

impl Dice {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.0).unwrap()
    }

    /// Any bytes from `!` up, but DEL.
    fn visible(&mut self, most: usize) -> Vec<u8> {
        let bytes = (0..self.0.random_range(0..=most)).map(|_| self.0.random_range(b'!'..=0xff));
        bytes.filter(|byte| *byte != 0x7f).collect()
    }

    fn fields(&mut self) -> Vec<u8> {
        let names = [
            "Cookie",
            "set-cookie",
            "X-a",
            "X_b.c",
            "Accept-Encoding",
            "AUTHORIZATION",
            "Via",
            "Date",
        ];
        let count = self.pick(&[0, 1, 3, 10, 150]);
        let field = |_| {
            [
                self.pick(&names).as_bytes(),
                b": ",
                &self.visible(9),
                self.pick(&[&b""[..], b" ", b"\t, "]),
                &self.visible(30),
                b"\r\n",
            ]
            .concat()
        };
        (0..count).flat_map(field).collect()
    }

    /// The end of a head, and a body in either framing.
    fn framed_body(&mut self, must_declare: bool) -> Vec<u8> {
        let size = self.pick(&[0, 1, 100, 8192, 70_000]);
        let body: Vec<u8> =
            self.visible(50).into_iter().chain(*b"\r\n0\r\n\r\n").cycle().take(size).collect();
        if self.0.random() {
            return [format!("Content-Length: {size}\r\n\r\n").as_bytes(), &body].concat();
        }
        let trailer = self.pick(&["", "X-Sum: 41\r\n"]);
        let is_declared = !trailer.is_empty() && (must_declare || self.0.random());
        let mut framed = format!(
            "{}Transfer-Encoding: chunked\r\n\r\n",
            if is_declared { "Trailer: X-Sum\r\n" } else { "" }
        )
        .into_bytes();
        for chunk in body.chunks(self.0.random_range(1..20_000)) {
            framed.extend(
                [
                    format!("{:x}{}\r\n", chunk.len(), self.pick(&["", ";a=b"])).as_bytes(),
                    chunk,
                    b"\r\n",
                ]
                .concat(),
            );
        }
        [&framed[..], b"0\r\n", trailer.as_bytes(), b"\r\n"].concat()
    }
}

fn request(case: u64) -> Vec<u8> {
    let mut dice = Dice(StdRng::seed_from_u64(case));
    let method =
        dice.pick(&["GET", "HEAD", "POST", "PUT", "DELETE", "PATCH", "OPTIONS", "PROPFIND"]);
    let target =
        [dice.pick(&["/", "//", "/a/../", "/%2f%zz", "/?"]).as_bytes(), &dice.visible(12)].concat();
    let line = format!(" HTTP/1.1\r\nHost: Example.test:81\r\nCase: {case}\r\n");
    let body = if dice.0.random() { dice.framed_body(true) } else { b"\r\n".to_vec() };
    [method.as_bytes(), b" ", &target, line.as_bytes(), &dice.fields(), &body].concat()
}

fn reply(case: u64, is_head: bool) -> Vec<u8> {
    let mut dice = Dice(StdRng::seed_from_u64(!case));
    let early = dice.pick(&[
        "",
        "",
        "HTTP/1.1 102 Processing\r\n\r\n",
        "HTTP/1.1 103 Early Hints\r\nLink: <a>\r\n\r\n",
    ]);
    let status = dice.pick(&[
        "200 OK",
        "201 Made It",
        "204 No Content",
        "304 Not Modified",
        "404 ",
        "503 Busy",
    ]);
    let end = match (&status[..3], is_head) {
        ("204" | "304", _) => b"\r\n".to_vec(),
        (_, true) => b"Content-Length: 12345\r\n\r\n".to_vec(),
        _ => dice.framed_body(false),
    };
    [format!("{early}HTTP/1.1 {status}\r\n").as_bytes(), &dice.fields(), &end].concat()
}

/// Drops what a hop may change: `X-Forwarded-For`, and the order of fields with different names.
fn comparable(mut message: Message) -> Message {
    message.fields.retain(|(name, _)| name != "x-forwarded-for");
    message.fields.sort_by(|one, other| one.0.cmp(&other.0));
    message
}

async fn run(address: SocketAddr, seen: &Mutex<Vec<Message>>) -> io::Result<Vec<Exchange>> {
    let (mut caller, mut exchanges) = (Peer::connect(address).await, Vec::new());
    for request in (0..CASES).map(request) {
        caller.send(&request).await?;
        let mut replies: Vec<Message> = Vec::new();
        while replies.last().is_none_or(|reply| reply.status() < 200) {
            let reply = if request.starts_with(b"HEAD") {
                caller.head().await
            } else {
                caller.reply().await
            };
            replies.push(comparable(reply?));
        }
        let [request] = std::mem::take(&mut *seen.lock()).try_into().expect("one delivery");
        exchanges.push((comparable(request), replies));
    }
    Ok(exchanges)
}

#[tokio::test]
async fn the_app_and_the_caller_see_what_they_would_see_directly() {
    let seen = Arc::new(Mutex::new(Vec::new()));
    let journal = seen.clone();
    let app = serve(move |mut peer| {
        let journal = journal.clone();
        async move {
            loop {
                let request = peer.request().await?;
                let reply = reply(
                    request.field("case").unwrap().parse().unwrap(),
                    request.first_line.starts_with(b"HEAD"),
                );
                journal.lock().push(request);
                peer.send(reply).await?;
            }
        }
    })
    .await;

    let direct = run(app, &seen).await.unwrap();
    for front in Front::all(app, &["container-concurrency=1"]).await {
        let proxied = run(front.address, &seen).await.unwrap();
        for (case, (proxied, direct)) in proxied.iter().zip(&direct).enumerate() {
            let shown = |exchange: &Exchange| format!("{:.2000}", format!("{exchange:?}"));
            assert!(
                proxied == direct,
                "case {case}, {}:\n{}\n{}",
                front.name,
                shown(proxied),
                shown(direct)
            );
        }
    }
}
