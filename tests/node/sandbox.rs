//! A pod's network and mount namespaces, and the bridge that joins them.

use std::{
    fs,
    net::Ipv4Addr,
    path::{Path, PathBuf},
    process::Stdio,
};

use anyhow::{Context, ensure};
use k8s_openapi::api::{
    authentication::v1::TokenRequest,
    core::v1::{ConfigMap, PodSpec, Secret, ServiceAccount, Volume},
};
use kube::Api;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    process::{Child, Command},
};

use crate::Node;

pub(crate) const BRIDGE: &str = "tidegate0";
/// Of the bridge and every pod's link, so that they can be removed at once. A pod's link outlives a
/// killed node for as long as its sockets take to close, and the next node needs its name.
const GROUP: &str = "19818";
/// In the range that is set aside for benchmarks. The pods follow it.
const GATEWAY: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);

/// It says when the namespaces exist, waits for its end of the link, and then holds them.
const HOLDER: &str = r#"set -e
mount --bind "$1" /run; mount --bind "$2" /etc/hosts; mount --bind /dev/null /etc/resolv.conf
echo; read -r _
printf '%s\n' "link set lo up" "addr add $3/16 dev eth0" "link set eth0 up" "route add default via $4" | ip -batch -
echo; read -r _"#;

pub(crate) struct Bridge;

pub(crate) struct Sandbox {
    pub(crate) ip: Ipv4Addr,
    pub(crate) folder: PathBuf,
    holder: Child,
}

impl Bridge {
    pub(crate) async fn new(node: &Node) -> anyhow::Result<Self> {
        drop(Self);
        fs::write(node.folder.join("hosts"), "")?;
        // Without an address of its own, a bridge takes a new one as its ports come and go.
        let bridge = format!("{BRIDGE} group {GROUP} address 02:00:00:00:00:01");
        ip(&format!("link add {bridge} up type bridge")).await?;
        ip(&format!("addr add {GATEWAY}/16 dev {BRIDGE}")).await?;
        Ok(Self)
    }
}

impl Drop for Bridge {
    fn drop(&mut self) {
        _ = std::process::Command::new("ip").args(["link", "del", "group", GROUP]).output();
    }
}

impl Sandbox {
    pub(crate) async fn new(node: &Node, folder: PathBuf, number: u32) -> anyhow::Result<Self> {
        let address = Ipv4Addr::from_bits(GATEWAY.to_bits() + number);
        let mut command = Command::new("unshare");
        command.args(["--net", "--mount", "sh", "-c", HOLDER, "sh"]);
        command.args([folder.join("run"), node.folder.join("hosts")]);
        command.args([address, GATEWAY].map(|it| it.to_string()));
        let mut holder =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true).spawn()?;
        let (id, mut says) =
            (holder.id().context("no holder")?, holder.stdout.take().context("no pipe")?);
        says.read_u8().await?;
        let link = format!("tgpod{number} group {GROUP} master {BRIDGE}");
        ip(&format!("link add {link} up type veth peer name eth0 netns {id}")).await?;
        holder.stdin.as_mut().context("no pipe")?.write_all(b"\n").await?;
        says.read_u8().await?;
        Ok(Self { ip: address, folder, holder })
    }

    /// The program keeps the process's id, and ends with the node.
    pub(crate) fn command(&self, folder: Option<&str>) -> Command {
        let mut command = Command::new("nsenter");
        command.arg(format!("--target={}", self.holder.id().unwrap_or_default()));
        command.arg(format!("--wd={}", folder.map_or(&*self.folder, Path::new).display()));
        command.args(["--net", "--mount", "setpriv", "--pdeathsig=KILL", "--"]);
        command.env_clear().envs(std::env::var("PATH").map(|path| ("PATH", path)));
        command.stdin(Stdio::null()).kill_on_drop(true);
        command
    }
}

/// Fills `run` with what the pod mounts below `/var/run`. It fails while a Secret lacks a key.
pub(crate) async fn write_volumes(
    node: &Node,
    namespace: &str,
    spec: &PodSpec,
    run: &Path,
) -> anyhow::Result<()> {
    fs::create_dir_all(run)?;
    for mount in spec.containers.iter().flat_map(|it| it.volume_mounts.iter().flatten()) {
        let Some(path) = mount.mount_path.strip_prefix("/var/run/") else { continue };
        let volume =
            spec.volumes.iter().flatten().find(|it| it.name == mount.name).context("no volume")?;
        if !run.join(path).exists() {
            let files = files(node, namespace, spec, volume).await?;
            fs::create_dir_all(run.join(path))?;
            files
                .iter()
                .try_for_each(|(name, content)| fs::write(run.join(path).join(name), content))?;
        }
    }
    Ok(())
}

async fn files(
    node: &Node,
    namespace: &str,
    spec: &PodSpec,
    volume: &Volume,
) -> anyhow::Result<Vec<(String, Vec<u8>)>> {
    let client = || node.client.clone();
    if let Some(source) = &volume.secret {
        let name = source.secret_name.as_deref().unwrap_or_default();
        let data = Api::<Secret>::namespaced(client(), namespace)
            .get(name)
            .await?
            .data
            .unwrap_or_default();
        let items = source.items.iter().flatten();
        return items
            .map(|it| Ok((it.path.clone(), data.get(&it.key).context("no such key")?.0.clone())))
            .collect();
    }
    if let Some(source) = &volume.config_map {
        let map = Api::<ConfigMap>::namespaced(client(), namespace).get(&source.name).await?;
        return Ok(map.data.into_iter().flatten().map(|(key, text)| (key, text.into())).collect());
    }
    if volume.projected.is_none() {
        return Ok(Vec::new());
    }
    let account = spec.service_account_name.as_deref().unwrap_or_default();
    let accounts = Api::<ServiceAccount>::namespaced(client(), namespace);
    let token = accounts
        .create_token_request(account, &Default::default(), &TokenRequest::default())
        .await?;
    let root = Api::<ConfigMap>::namespaced(client(), namespace).get("kube-root-ca.crt").await?;
    Ok(vec![
        ("token".into(), token.status.context("no token")?.token.into()),
        ("ca.crt".into(), root.data.unwrap_or_default().remove("ca.crt").context("no CA")?.into()),
        ("namespace".into(), namespace.into()),
    ])
}

pub(crate) async fn ip(arguments: &str) -> anyhow::Result<()> {
    let run = Command::new("ip").args(arguments.split(' ')).output().await?;
    ensure!(run.status.success(), "ip {arguments}: {}", String::from_utf8_lossy(&run.stderr));
    Ok(())
}
