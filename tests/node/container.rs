//! One container as a process: its start, its readiness probe, its restarts and its preStop hook.

use std::{fs::File, future::pending, time::Duration};

use anyhow::{Context, ensure};
use k8s_openapi::{
    api::core::v1::{Container, ExecAction, HTTPGetAction, Pod, Probe},
    apimachinery::pkg::util::intstr::IntOrString,
};
use kube::ResourceExt;
use rustix::process::Signal;
use serde_json::{Value, json};
use tidegate_tests::{Peer, binary, kill};
use tokio::{
    net::TcpStream,
    process::{Child, Command},
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use crate::{Node, sandbox::Sandbox};

const IMAGES: [&str; 4] = ["activator", "autoscaler", "queue-proxy", "test-app"];
/// Before the first restart, and before each later one.
const BACK_OFF: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(10)];

pub(crate) struct Runner<'a> {
    pub(crate) node: &'a Node,
    pub(crate) pod: &'a Pod,
    pub(crate) sandbox: &'a Sandbox,
    pub(crate) container: &'a Container,
}

impl Runner<'_> {
    pub(crate) async fn run_to_end(&self) -> anyhow::Result<()> {
        let status = self.start()?.context("no such image")?.wait().await?;
        ensure!(status.success(), "{} ended with {status}", self.container.name);
        Ok(())
    }

    /// `report` gets the container's status, whose `containerID` is `process://` and the process id.
    pub(crate) async fn keep_running(
        &self,
        stop: &CancellationToken,
        report: impl Fn(Value),
    ) -> anyhow::Result<()> {
        let mut status = json!({"name": self.container.name, "image": self.container.image, "imageID": "", "ready": false});
        for restarts in 0.. {
            status["restartCount"] = restarts.into();
            let Some(mut child) = self.start()? else {
                status["state"] =
                    json!({"waiting": {"reason": "ImagePullBackOff", "message": "no such image"}});
                report(status);
                stop.cancelled().await;
                break;
            };
            status["containerID"] = format!("process://{}", child.id().unwrap_or_default()).into();
            status["state"] = json!({"running": {}});
            let probing = self.keep_probing(|is_ready| {
                let mut status = status.clone();
                status["ready"] = is_ready.into();
                report(status);
            });
            let exit = tokio::select! {
                () = probing => break,
                exit = child.wait() => exit?,
                () = stop.cancelled() => return self.stop(child).await,
            };
            let ended = json!({"terminated": {"exitCode": exit.code().unwrap_or(137)}});
            let looping = json!({"waiting": {"reason": "CrashLoopBackOff"}});
            status["state"] = if restarts == 0 { ended.clone() } else { looping };
            status["lastState"] = ended;
            report(status.clone());
            if stop.run_until_cancelled(sleep(BACK_OFF[restarts.min(1)])).await.is_none() {
                break;
            }
        }
        Ok(())
    }

    /// `None` for an image that is not of this build.
    fn start(&self) -> anyhow::Result<Option<Child>> {
        let Container { name, image, command, args, env, working_dir, .. } = self.container;
        let image = image.as_deref().and_then(|it| it.rsplit('/').next()?.split(':').next());
        let mut process = self.sandbox.command(working_dir.as_deref());
        match (command, image.filter(|image| IMAGES.contains(image))) {
            (None, None) => return Ok(None),
            (None, Some(image)) => _ = process.arg(binary(image)),
            (Some(_), _) => {}
        }
        let variables = env.iter().flatten().map(|variable| {
            let field = variable.value_from.as_ref().and_then(|source| source.field_ref.as_ref());
            let value = field.map(|field| self.field(&field.field_path)).or(variable.value.clone());
            (&variable.name, value.unwrap_or_default())
        });
        let variables: Vec<_> = variables.collect();
        let expand = |text: &str| {
            let fill = |text: String, (name, value): &(&String, String)| {
                text.replace(&format!("$({name})"), value)
            };
            text.split("$$")
                .map(|part| variables.iter().fold(part.into(), fill))
                .collect::<Vec<_>>()
                .join("$")
        };
        process.args(command.iter().chain(args).flatten().map(|argument| expand(argument)));
        process.envs([
            ("KUBERNETES_SERVICE_HOST", &*self.node.api_ip),
            ("KUBERNETES_SERVICE_PORT", "443"),
        ]);
        let log = File::options()
            .create(true)
            .append(true)
            .open(self.sandbox.folder.join(name).with_extension("log"))?;
        Ok(Some(process.envs(variables).stdout(log.try_clone()?).stderr(log).spawn()?))
    }

    fn field(&self, path: &str) -> String {
        match (path, path.split('\'').nth(1)) {
            ("status.podIP", _) => self.sandbox.ip.to_string(),
            (_, Some(key)) => self.pod.annotations().get(key).cloned().unwrap_or_default(),
            _ => self.pod.name_any(),
        }
    }

    async fn keep_probing(&self, report: impl Fn(bool)) {
        report(self.container.readiness_probe.is_none());
        let Some(probe) = &self.container.readiness_probe else { return pending().await };
        let seconds =
            |count: Option<i32>| Duration::from_secs(count.unwrap_or(0).unsigned_abs().into());
        sleep(seconds(probe.initial_delay_seconds)).await;
        let (mut is_ready, mut failures) = (false, 0);
        loop {
            let passed =
                timeout(seconds(probe.timeout_seconds), self.passes(probe)).await == Ok(true);
            failures = if passed { 0 } else { failures + 1 };
            if passed != is_ready && (passed || Some(failures) >= probe.failure_threshold) {
                is_ready = passed;
                report(is_ready);
            }
            sleep(seconds(probe.period_seconds)).await;
        }
    }

    async fn passes(&self, probe: &Probe) -> bool {
        match &probe.tcp_socket {
            Some(tcp) => TcpStream::connect((self.sandbox.ip, self.port(&tcp.port))).await.is_ok(),
            None => self.act(probe.http_get.as_ref(), probe.exec.as_ref()).await.unwrap_or(false),
        }
    }

    async fn stop(&self, mut child: Child) -> anyhow::Result<()> {
        let grace = self.pod.spec.as_ref().and_then(|spec| spec.termination_grace_period_seconds);
        let ending = async {
            if let Some(hook) =
                self.container.lifecycle.as_ref().and_then(|it| it.pre_stop.as_ref())
            {
                _ = self.act(hook.http_get.as_ref(), hook.exec.as_ref()).await;
            }
            child.id().inspect(|id| kill(*id, Signal::TERM));
            child.wait().await
        };
        _ = timeout(Duration::from_secs(grace.unwrap_or(30).unsigned_abs()), ending).await;
        Ok(())
    }

    async fn act(
        &self,
        get: Option<&HTTPGetAction>,
        exec: Option<&ExecAction>,
    ) -> anyhow::Result<bool> {
        let Some(get) = get else {
            let mut command = self.sandbox.command(self.container.working_dir.as_deref());
            return Ok(command
                .args(exec.iter().flat_map(|it| it.command.iter().flatten()))
                .status()
                .await?
                .success());
        };
        let (ip, port, path) =
            (self.sandbox.ip, self.port(&get.port), get.path.as_deref().unwrap_or("/"));
        if get.scheme.as_deref() == Some("HTTPS") {
            let mut curl = Command::new("curl");
            curl.args(["-fsk", "--noproxy", "*", &format!("https://{ip}:{port}{path}")]);
            return Ok(curl.kill_on_drop(true).output().await?.status.success());
        }
        let fields =
            get.http_headers.iter().flatten().map(|it| format!("{}: {}\r\n", it.name, it.value));
        let fields: String = fields.collect();
        let mut peer = Peer::new(TcpStream::connect((ip, port)).await?);
        peer.send(format!(
            "GET {path} HTTP/1.1\r\nHost: {ip}\r\nUser-Agent: kube-probe/1\r\n{fields}\r\n"
        ))
        .await?;
        Ok((200..400).contains(&peer.reply().await?.status()))
    }

    fn port(&self, port: &IntOrString) -> u16 {
        let number = match port {
            IntOrString::Int(number) => Some(*number),
            IntOrString::String(name) => {
                let mut ports = self.container.ports.iter().flatten();
                ports.find(|port| port.name.as_ref() == Some(name)).map(|port| port.container_port)
            }
        };
        number.and_then(|number| number.try_into().ok()).unwrap_or(0)
    }
}
