//! The life of the `activator` program: listen, link, serve, drain.

use std::{io, sync::Arc};

use anyhow::bail;
use futures_util::FutureExt;
use http::StatusCode;
use tidegate_forward::{
    Handler, Listener, Request, Response, logs, metrics::Page, runtime::StopSignals, text, trail,
};
use tokio::{net::TcpStream, time::sleep};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};
use tracing::{info, warn};

use crate::{
    Activator, Flags,
    link::{self, Introduction},
    peers::PeerPort,
    ports::Ports,
};

/// Serves until a signal, and then drains.
pub async fn run(flags: Flags) -> anyhow::Result<()> {
    logs::start_without_thread(flags.log_level);
    let mut signals = StopSignals::catch()?;
    let shared = Listener::bind(flags.listen)?;
    let for_peers = flags.peer_listen.map(Listener::bind).transpose()?;
    let admin = flags.admin.map(Listener::bind).transpose()?;
    info!("listening on {}", shared.address());

    let name = flags.name.unwrap_or_else(|| {
        let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
        format!("{}/{}", host.escape_default(), shared.address())
    });
    trail::start_tracing(&flags.tracing, "tidegate-activator", &name)?;
    if flags.access_log {
        trail::start_access_log();
    }
    let peer_address = for_peers.as_ref().map(Listener::address);
    let introduction = Introduction { name, peer_address, token_file: flags.link_token_file };
    let activator = Activator::introduced_as(introduction);
    let ports = Ports::new(shared.address().ip(), &activator);
    activator.table.write().ports = Some(ports.clone());
    ports.serve(shared, activator.clone());
    if let Some(listener) = for_peers {
        ports.serve(listener, Arc::new(PeerPort(activator.clone())));
    }
    let _admin = admin.map(|listener| {
        let serving = listener.serve(Arc::new(Admin(activator.clone())), CancellationToken::new());
        AbortOnDropHandle::new(tokio::spawn(serving))
    });

    let unlink = CancellationToken::new();
    let links = tokio::spawn({
        let (activator, unlink) = (activator.clone(), unlink.clone());
        async move {
            match flags.autoscalers {
                Some(name) => link::to_every_address(&activator, &name, unlink).await,
                None => activator.stay_linked(|| connect(&*flags.autoscaler), unlink).await,
            }
        }
    });

    signals.next().await;
    info!("draining");
    let drain = activator.departure.until_quiet(flags.quiet_period).then(|()| ports.close());
    tokio::select! {
        () = drain => {}
        () = sleep(flags.drain_timeout), if !flags.drain_timeout.is_zero() => warn!("cutting off requests at the end of the drain"),
        () = signals.next() => bail!("stopped by a second signal, without draining"),
    }
    unlink.cancel();
    trail::flush().await;
    Ok(links.await?)
}

pub(crate) async fn connect(address: impl tokio::net::ToSocketAddrs) -> io::Result<TcpStream> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true).map(|()| stream)
}

/// An activator is live and ready without an autoscaler, once it has had routes.
struct Admin(Arc<Activator>);

impl Handler for Admin {
    async fn handle(&self, request: Request) -> Response {
        match request.path() {
            "/live" => text(StatusCode::OK, "live\n"),
            "/ready" => self.0.readiness(),
            "/metrics" => {
                let mut page = Page::default();
                self.0.describe(&mut page);
                page.into_reply()
            }
            _ => text(StatusCode::NOT_FOUND, "not found\n"),
        }
    }
}
