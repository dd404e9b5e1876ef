//! The services to run, from a file or from a command line.

mod command;
mod fields;
mod file;
mod keys;
mod probe;
mod reader;
mod service;
mod signals;
mod split;
mod text;
mod watch;
mod yaml;

use std::{
    collections::BTreeMap,
    fmt,
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    sync::Arc,
};

use tidegate_policy::Settings;
use tidegate_proto::port;

pub use self::probe::Probed;
pub(crate) use self::{
    command::Program,
    fields::Fields,
    split::SplitSpec,
    text::{decode, read},
    watch::Watcher,
};
use crate::{
    connector::Connector,
    platform::{remote::Remote, workload::Workload},
    signal::Sources,
    token::Token,
};

/// Without it, one burst could start processes until the machine falls over.
const DEFAULT_MAX_SCALE: u32 = 10;

/// A checked configuration.
#[derive(Debug)]
#[non_exhaustive]
pub struct Config {
    /// Where `tidegate` takes requests.
    pub listen: Address,
    /// Where the admin API listens.
    pub admin: Address,
    /// The folder that keeps samples, cooldowns and decisions across restarts.
    pub state_dir: Option<PathBuf>,
    /// What is allowed, but will not act as written.
    pub warnings: Vec<String>,
    pub(crate) services: BTreeMap<Arc<str>, Spec>,
    pub(crate) splits: BTreeMap<Arc<str>, SplitSpec>,
    pub(crate) admin_token: Option<Token>,
    pub(crate) watcher: Option<Watcher>,
}

/// An address to listen on, and where it was asked for.
#[derive(Clone, Debug)]
pub struct Address {
    socket: SocketAddr,
    place: Option<Place>,
}

/// One service.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Spec {
    pub(crate) hosts: Vec<String>,
    pub(crate) runs: Runs,
    pub(crate) settings: Settings,
    /// Of each of the settings' signals.
    pub(crate) sources: Vec<Sources>,
}

/// What a service's replicas are.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Runs {
    Program(Arc<Program>),
    Workload(Arc<Workload>),
    Remote(Arc<Connector<dyn Remote>>),
}

/// Why a configuration was refused.
#[derive(Debug, thiserror::Error)]
#[error("{}{message}", .place.as_ref().map(|place| format!("{place}: ")).unwrap_or_default())]
pub struct ConfigError {
    place: Option<Place>,
    message: String,
}

#[derive(Clone, Debug)]
struct Place {
    /// A file, or a flag.
    source: PathBuf,
    line: Option<usize>,
}

/// What is wrong on one line of the file.
#[derive(Debug, PartialEq)]
pub(crate) struct Fault {
    pub(crate) line: usize,
    pub(crate) message: String,
}

/// Looks up an environment variable.
type Variables<'a> = &'a dyn Fn(&str) -> Option<String>;

impl Config {
    /// Reads a file. An [`Autoscaler`](crate::Autoscaler) reads it again whenever it changes.
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let watcher = Watcher::new(path);
        let bytes = read(path).map_err(|error| ConfigError {
            place: Some(Place { source: path.to_owned(), line: None }),
            message: error.to_string(),
        })?;
        let config = file::parse(path, &bytes, &|name| std::env::var(name).ok())?;
        Ok(Self { watcher: Some(watcher), ..config })
    }

    /// One service, named `app`, that gets every request.
    pub fn for_command(command: Vec<String>, mut settings: Settings) -> Result<Self, ConfigError> {
        let readiness_path = settings.readiness_path.clone();
        let command = command.into_iter().map(command::mark_port).collect();
        let program = Program { command, folder: ".".into(), readiness_path, ..Program::default() };
        program.locate().map_err(|message| ConfigError { place: None, message })?;
        settings.default_max_scale(DEFAULT_MAX_SCALE);
        let warnings = settings.warnings().into_iter().map(|(_, text)| text).collect();
        let spec = Spec::new(vec!["*".into()], Runs::Program(program.into()), settings);
        Ok(Self { warnings, services: [("app".into(), spec)].into(), ..Self::empty() })
    }

    /// The names of the services, in order.
    pub fn service_names(&self) -> impl Iterator<Item = &str> {
        self.services.keys().map(|name| &**name)
    }

    /// The names of the splits, in order.
    pub fn split_names(&self) -> impl Iterator<Item = &str> {
        self.splits.keys().map(|name| &**name)
    }

    pub(crate) fn needs_sidecars(&self) -> bool {
        self.services.values().any(|spec| !spec.settings.is_worker)
    }

    pub(crate) fn empty() -> Self {
        Self {
            listen: SocketAddr::from((Ipv4Addr::LOCALHOST, port::TRAFFIC)).into(),
            admin: SocketAddr::from((Ipv4Addr::LOCALHOST, port::ADMIN)).into(),
            state_dir: None,
            warnings: Vec::new(),
            services: BTreeMap::new(),
            splits: BTreeMap::new(),
            admin_token: None,
            watcher: None,
        }
    }
}

impl Spec {
    /// A service that scales on its traffic alone.
    pub(crate) fn new(hosts: Vec<String>, runs: Runs, settings: Settings) -> Self {
        Self { hosts, runs, settings, sources: Vec::new() }
    }
}

impl Address {
    /// An address that the command line gave.
    pub fn from_flag(flag: &str, socket: SocketAddr) -> Self {
        Self { socket, place: Some(Place { source: flag.into(), line: None }) }
    }

    /// Calls `bind`, and blames a failure on the line that gave the address.
    pub fn bind<T, E: fmt::Display>(
        &self,
        bind: impl FnOnce(SocketAddr) -> Result<T, E>,
    ) -> Result<T, ConfigError> {
        bind(self.socket)
            .map_err(|error| ConfigError { place: self.place.clone(), message: error.to_string() })
    }

    pub(crate) fn socket(&self) -> SocketAddr {
        self.socket
    }
}

impl From<SocketAddr> for Address {
    fn from(socket: SocketAddr) -> Self {
        Self { socket, place: None }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.source.display())?;
        self.line.map_or(Ok(()), |line| write!(f, ":{line}"))
    }
}

fn fault<T>(line: usize, message: impl Into<String>) -> Result<T, Fault> {
    Err(Fault { line, message: message.into() })
}
