//! Memory and CPU at rest, under huge bodies, and over time.

use std::{
    fs,
    hash::{DefaultHasher, Hasher},
    time::Duration,
};

use rand::{Rng, SeedableRng, rngs::SmallRng};
use tidegate_tests::{Front, Peer, binary, serve};
use tokio::{io::AsyncWriteExt, time::sleep};

use crate::{
    generator::{SMALL, Workload},
    proxies::{Origin, Proxy},
    report::{megabytes, table},
};

const REST: Duration = Duration::from_secs(10);
const BLOCK: usize = 1 << 16;
const BLOCKS: usize = 1 << 14;

pub(crate) async fn at_rest_and_streaming() {
    let origin = Origin::start().await;
    let (sidecar, _) = Proxy::Sidecar.start(&origin, &SMALL, "1").await;
    sleep(Duration::from_secs(1)).await;
    let before = sidecar.cpu();
    sleep(REST).await;
    let share = (sidecar.cpu() - before).div_duration_f64(REST);
    let size = fs::metadata(binary("queue-proxy")).unwrap().len();
    let mut rows = vec![
        vec!["Sidecar's CPU at rest".into(), format!("{:.3}% of a core", share * 100.0)],
        vec!["Sidecar's binary".into(), format!("{:.1} MB", size as f64 / 1e6)],
    ];

    let echo = serve(async |mut peer: Peer| {
        peer.head().await?;
        peer.send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n").await?;
        while let Some(chunk) = peer.chunk().await? {
            peer.send_chunk(chunk).await?;
        }
        peer.send("0\r\n\r\n").await
    });
    for front in Front::all(echo.await, &[]).await {
        let before = megabytes(front.process.id(), "VmRSS");
        echo_a_gibibyte(&front).await;
        let growth = megabytes(front.process.id(), "VmHWM") - before;
        rows.push(vec![
            format!("Growth while 1 GiB is echoed, {}", front.name),
            format!("{growth:.1} MB"),
        ]);
    }
    table(&["Measure", "Result"], rows);
}

async fn echo_a_gibibyte(front: &Front) {
    let mut caller = Peer::asking(
        front.address,
        "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n",
    )
    .await;
    assert_eq!(caller.head().await.unwrap().status(), 200);
    let second_handle = rustix::io::dup(caller.0.get_ref()).unwrap();
    let mut uploader = Peer::new(std::net::TcpStream::from(second_handle).try_into().unwrap());
    let upload = async {
        let (mut random, mut block, mut hash) =
            (SmallRng::seed_from_u64(1), vec![0; BLOCK], DefaultHasher::new());
        for _ in 0..BLOCKS {
            random.fill_bytes(&mut block);
            hash.write(&block);
            uploader.send_chunk(&block).await.unwrap();
        }
        uploader.0.write_all(b"0\r\n\r\n").await.unwrap();
        hash.finish()
    };
    let download = async {
        let mut hash = DefaultHasher::new();
        while let Some(chunk) = caller.chunk().await.unwrap() {
            hash.write(&chunk);
        }
        hash.finish()
    };
    let (sent, echoed) = tokio::join!(upload, download);
    assert_eq!(sent, echoed, "the body changed on its way");
}

/// Kept-alive and new connections take turns, with a reading after each pair.
pub(crate) async fn soak(length: Duration) {
    let origin = Origin::start().await;
    let (sidecar, address) = Proxy::Sidecar.start(&origin, &SMALL, "1").await;
    let (mut rows, mut requests) = (Vec::new(), 0.0);
    for minute in 1..=length.as_secs() / 60 {
        requests += SMALL.send(address, 50).await
            + Workload { reconnects: true, ..SMALL }.send(address, 10).await;
        let memory =
            ["VmRSS", "VmHWM"].map(|field| format!("{:.2}", megabytes(sidecar.id(), field)));
        rows.push([minute.to_string(), requests.to_string()].into_iter().chain(memory).collect());
    }
    table(&["Minute", "Requests", "MB", "Peak MB"], rows);
}
