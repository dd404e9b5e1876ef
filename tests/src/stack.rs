//! Tidegate's programs, running.

use std::{net::SocketAddr, process::Command};

use serde_json::Value;
use tidegate_proto::status::{ServiceStatus, Status};

use crate::{Message, Process, Yard, ask, binary, free_address, get, until, until_some};

/// `tidegate up`, on a file in its [`Yard`].
pub struct Tidegate {
    pub process: Process,
    pub traffic: SocketAddr,
    pub admin: SocketAddr,
    pub yard: Yard,
}

/// One way to reach an app that runs inside the test.
pub struct Front {
    pub name: &'static str,
    pub address: SocketAddr,
    pub process: Process,
    _autoscaler: Option<(Process, Yard)>,
}

pub async fn status(admin: SocketAddr) -> Status {
    serde_json::from_slice(&ask(admin, get("/status")).await.body).unwrap()
}

/// The sum of the series in a scrape of `port` that have this name and all of these `labels`.
pub async fn metric(port: SocketAddr, name: &str, labels: &[&str]) -> f64 {
    let page = ask(port, get("/metrics")).await;
    let series = page.text().lines().filter_map(|line| line.strip_prefix(name)?.rsplit_once(' '));
    let is_it = |given: &str| {
        let plain = given.replace('"', "").replace(['{', '}'], ",");
        (given.is_empty() || given.starts_with('{'))
            && labels.iter().all(|label| plain.contains(&format!(",{label},")))
    };
    series.filter(|(given, _)| is_it(given)).map(|(_, value)| value.parse::<f64>().unwrap()).sum()
}

/// `tidegate`, with dummy AWS credentials and no way to find others.
pub fn sealed() -> Command {
    let mut command = Command::new(binary("tidegate"));
    command.env_clear().env("PATH", std::env::var_os("PATH").unwrap()).envs([
        ("AWS_ACCESS_KEY_ID", "dummy"),
        ("AWS_SECRET_ACCESS_KEY", "dummy"),
        ("AWS_REGION", "eu-west-1"),
        ("AWS_EC2_METADATA_DISABLED", "true"),
        ("AWS_CONFIG_FILE", "/dev/null"),
        ("AWS_SHARED_CREDENTIALS_FILE", "/dev/null"),
    ]);
    command
}

/// What `tidegate check --connect` says of one source: `is ...`, or `FAILED: ...`.
pub async fn probe(yard: &Yard, source: &str) -> String {
    let service =
        format!("{{worker: true, command: sh, signals: {{s: {{per-replica: 1, {source}}}}}}}");
    let file = yard.write("probe.yaml", format!("services: {{w: {service}}}"));
    let mut process = Process::spawn(sealed().args(["check", "--connect"]).arg(file));
    let (status, output) = (process.exit().await, process.output());
    let said = output.lines().find_map(|line| line.strip_prefix("w: signal s ")).expect(&output);
    assert_eq!(status.success(), said.starts_with("is "));
    said.to_owned()
}

impl Tidegate {
    /// `services` is the text under that key. `APP` in it stands for the path of `test-app`, and
    /// a line `splits:` begins that key.
    pub async fn up(services: &str) -> Self {
        Self::up_with(sealed(), services).await
    }

    /// One service, `app`, that runs `test-app` with a short window and starts at zero.
    pub async fn app(arguments: &str, settings: &str) -> Self {
        Self::up(&format!("app: {{command: APP {arguments}, settings: {{{settings}}}}}")).await
    }

    pub async fn up_with(command: Command, services: &str) -> Self {
        Self::up_in(Yard::default(), command, &[], services).await
    }

    pub async fn up_in(yard: Yard, mut command: Command, flags: &[&str], services: &str) -> Self {
        let (traffic, admin) = (free_address(), free_address());
        let file = yard.write("tidegate.yaml", Self::file(traffic, admin, services));
        let process = Process::listening(command.arg("up").arg(file).args(flags), admin).await;
        Self { process, traffic, admin, yard }
    }

    pub fn file(traffic: SocketAddr, admin: SocketAddr, services: &str) -> String {
        let services = services.replace("APP", binary("test-app").to_str().unwrap());
        let services: Vec<&str> = services.lines().map(str::trim).collect();
        format!(
            "listen: {traffic}\nadmin: {admin}\ndefaults: {{window: 6s, initial-scale: 0}}\n\
             state-dir: state\n\
             services:\n  {}\n",
            services.join("\n  ").replace("\n  splits:", "\nsplits:")
        )
    }

    pub fn rewrite(&self, services: &str) {
        self.yard.write("tidegate.yaml", Self::file(self.traffic, self.admin, services));
    }

    /// Waits for the process to end, and starts another on the same file.
    pub async fn restart(&mut self) {
        self.process.exit().await;
        let (mut command, file) = (sealed(), self.yard.path().join("tidegate.yaml"));
        self.process = Process::listening(command.arg("up").arg(file), self.admin).await;
    }

    /// What a command that talks to the admin API prints, or its error.
    pub async fn command(&self, arguments: &str) -> Result<String, String> {
        let mut command = tokio::process::Command::new(binary("tidegate"));
        command.args(arguments.split(' ')).arg(format!("--admin={}", self.admin));
        let run = command.output().await.unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        if run.status.success() { Ok(text(run.stdout)) } else { Err(text(run.stderr)) }
    }

    pub async fn decisions(&self, service: &str) -> Vec<Value> {
        let json = self.command(&format!("explain {service} --json")).await.unwrap();
        serde_json::from_value(serde_json::from_str::<Value>(&json).unwrap()["decisions"].take())
            .unwrap()
    }

    /// Each count that a service has changed to.
    pub async fn counts(&self, service: &str) -> Vec<u64> {
        let changes = self.decisions(service).await.into_iter().filter(|it| it["from"] != it["to"]);
        changes.map(|it| it["to"].as_u64().unwrap()).collect()
    }

    pub async fn get(&self, url: &str) -> Message {
        ask(self.traffic, get(url)).await
    }

    pub async fn service(&self, name: &str) -> ServiceStatus {
        status(self.admin).await.services.into_iter().find(|it| it.name == name).unwrap()
    }

    /// Waits for the service `app` to be in some state.
    pub async fn until(&self, what: &str, check: impl Fn(&ServiceStatus) -> bool) -> ServiceStatus {
        until_some(what, async || Some(self.service("app").await).filter(&check)).await
    }

    pub async fn until_zero(&self) {
        let is_zero = |it: &ServiceStatus| it.desired + it.ready + it.starting + it.stopping == 0;
        until("all is at zero", async || status(self.admin).await.services.iter().all(is_zero))
            .await;
    }
}

impl Front {
    /// The sidecar alone, `tidegate run`, and the three programs. The first request through either
    /// of the last two is a cold start.
    pub async fn all(app: SocketAddr, settings: &[&str]) -> [Self; 3] {
        let (sidecar, whole, separate) = tokio::join!(
            Self::sidecar(app, settings),
            Self::whole_path(app, settings),
            Self::separate(app, settings)
        );
        [sidecar, whole, separate]
    }

    async fn separate(app: SocketAddr, settings: &[&str]) -> Self {
        let (yard, [address, admin, link]) = (Yard::default(), [(); 3].map(|()| free_address()));
        let settings = settings.join(", ").replace('=', ": ");
        let service =
            format!("app: {{command: APP --relay {app}, settings: {{max-scale: 1, {settings}}}}}");
        let mut command = Command::new(binary("autoscaler"));
        command
            .arg(yard.write("t.yaml", Tidegate::file(address, admin, &service)))
            .arg(format!("--link={link}"));
        let autoscaler = Process::listening(&mut command, admin).await;
        let mut command = Command::new(binary("activator"));
        command.args([format!("--listen={address}"), format!("--autoscaler={link}")]);
        let process = Process::listening(&mut command, address).await;
        Self { name: "three programs", address, process, _autoscaler: Some((autoscaler, yard)) }
    }

    pub async fn sidecar(app: SocketAddr, settings: &[&str]) -> Self {
        let (address, mut command) = (free_address(), Command::new(binary("queue-proxy")));
        command.args([format!("--upstream={app}"), format!("--listen={address}")]);
        command
            .args(settings.iter().map(|it| format!("--{}", it.trim_start_matches("container-"))));
        Self {
            name: "sidecar",
            address,
            process: Process::listening(&mut command, address).await,
            _autoscaler: None,
        }
    }

    pub async fn whole_path(app: SocketAddr, settings: &[&str]) -> Self {
        let (address, mut command) = (free_address(), Command::new(binary("tidegate")));
        command.args(["run", "--admin=0", &format!("--listen={address}")]);
        let settings = ["initial-scale=0", "max-scale=1"].iter().chain(settings);
        command.args(settings.map(|setting| format!("--set={setting}")));
        command.arg(binary("test-app")).arg(format!("--relay={app}"));
        Self {
            name: "tidegate run",
            address,
            process: Process::listening(&mut command, address).await,
            _autoscaler: None,
        }
    }
}
