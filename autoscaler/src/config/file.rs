//! The keys of the file, and what they mean.

use std::{
    cell::RefCell,
    collections::{BTreeMap, HashMap},
    path::{Path, PathBuf},
    sync::Arc,
};

use tidegate_policy::{Settings, settings::Definition};
use tidegate_proto::port::parse_address;

use super::{
    Address, Config, ConfigError, DEFAULT_MAX_SCALE, Fault, Place, Program, Runs, Spec, Variables,
    command, fault,
    keys::{self, Level, unknown},
    signals, text,
    yaml::{self, Entry, Node, Value},
};

pub(super) struct Reader<'a> {
    path: &'a Path,
    variables: Variables<'a>,
    /// The values that have come from the environment.
    pub(super) expanded: RefCell<Vec<String>>,
}

/// Settings, and the line that last gave each.
#[derive(Clone, Default)]
struct Layer {
    settings: Settings,
    lines: HashMap<&'static str, usize>,
}

pub(super) fn parse(
    path: &Path,
    bytes: &[u8],
    variables: Variables<'_>,
) -> Result<Config, ConfigError> {
    let reader = Reader { path, variables, expanded: RefCell::default() };
    let config = text::decode(bytes).and_then(|text| reader.config(&yaml::parse(&text)?));
    config
        .map_err(|Fault { line, message }| ConfigError { place: Some(reader.place(line)), message })
}

impl Reader<'_> {
    fn config(&self, root: &Node) -> Result<Config, Fault> {
        let (mut config, mut defaults, mut services) = (Config::empty(), Layer::default(), &[][..]);
        for entry in root.entries("the file")? {
            match &*entry.key {
                "listen" => config.listen = self.address(entry)?,
                "admin" => config.admin = self.address(entry)?,
                "state-dir" => config.state_dir = Some(self.home().join(self.value(entry)?)),
                "defaults" => self.settings(entry, &mut defaults)?,
                "services" => services = entry.node.entries("`services`")?,
                // A home for anchors, as in Compose files.
                key if key.starts_with("x-") => {}
                _ => return unknown(entry, Level::Top),
            }
        }
        if services.is_empty() {
            return fault(root.line, "expected `services`, with at least one service");
        }
        if config.listen.socket == config.admin.socket && config.listen.socket.port() != 0 {
            let places = [&config.admin, &config.listen].map(|address| address.place.as_ref());
            let line = places.into_iter().flatten().find_map(|place| place.line);
            return fault(
                line.unwrap_or(root.line),
                "`listen` and `admin` need different addresses",
            );
        }

        let specs =
            services.iter().map(|entry| self.service(entry, &defaults, &mut config.warnings));
        let specs = specs.collect::<Result<Vec<_>, _>>()?;
        let mut owners = BTreeMap::new();
        for (entry, mut spec) in services.iter().zip(specs) {
            match (spec.hosts.is_empty(), services.len()) {
                (true, 1) => spec.hosts.push("*".into()),
                (true, _) => {
                    let advice = "with several services each needs them, and \"*\" takes the rest";
                    return fault(entry.line, format!("`{}` has no `hosts`; {advice}", entry.key));
                }
                (false, _) => {}
            }
            for host in &spec.hosts {
                if let Some(other) =
                    owners.insert(host.clone(), &entry.key).filter(|o| **o != entry.key)
                {
                    return fault(
                        entry.line,
                        format!("`{}` and `{other}` both have the host `{host}`", entry.key),
                    );
                }
            }
            config.services.insert(Arc::from(&*entry.key), spec);
        }
        Ok(config)
    }

    fn service(
        &self,
        service: &Entry,
        defaults: &Layer,
        warnings: &mut Vec<String>,
    ) -> Result<Spec, Fault> {
        keys::check_service_name(service)?;
        let name = &service.key;
        let mut program = Program { folder: self.home().to_owned(), ..Program::default() };
        let mut sources = Vec::new();
        let (mut hosts, mut layer, mut command_line) = (Vec::new(), defaults.clone(), None);
        for entry in service.node.entries(&format!("`{name}`"))? {
            match &*entry.key {
                "command" => {
                    (program.command, command_line) =
                        (self.command(&entry.node, true)?, Some(entry.line));
                }
                "hosts" => {
                    hosts = entry
                        .node
                        .items()
                        .iter()
                        .map(|it| self.host(it))
                        .collect::<Result<_, _>>()?;
                }
                "env" => program.env = self.env(&entry.node, true)?,
                "dir" => program.folder = self.folder(entry)?,
                "signals" => (layer.settings.signals, sources) = signals::read(self, entry)?,
                "settings" => self.settings(entry, &mut layer)?,
                _ => return unknown(entry, Level::Service),
            }
        }
        let Some(command_line) = command_line else {
            return fault(service.line, format!("`{name}` has no `command`"));
        };
        program.locate().or_else(|message| fault(command_line, message))?;

        let Layer { mut settings, lines } = layer;
        let line_of = |names: &[&str]| {
            names.iter().filter_map(|name| lines.get(name).copied()).max().unwrap_or(service.line)
        };
        if let Err(error) = settings.check() {
            return fault(line_of(error.names()), format!("in `{name}`, {error}"));
        }
        settings.default_max_scale(DEFAULT_MAX_SCALE);
        for (setting, text) in settings.warnings() {
            warnings.push(format!("{}: in `{name}`, {text}", self.place(line_of(&[setting]))));
        }
        program.readiness_path = settings.readiness_path.clone();
        Ok(Spec { hosts, runs: Runs::Program(program.into()), settings, sources })
    }

    fn settings(&self, parent: &Entry, layer: &mut Layer) -> Result<(), Fault> {
        let mut given = HashMap::new();
        for entry in parent.node.entries(&format!("`{}`", parent.key))? {
            if Definition::find(&entry.key).is_none() {
                return unknown(entry, Level::Settings);
            }
            let value = match &entry.node.value {
                Value::List(periods) if &*entry.key == "schedule" => {
                    self.texts(periods, "a period")?.join("; ")
                }
                _ => self.value(entry)?,
            };
            let set = layer.settings.set(&entry.key, &value);
            let name = set.or_else(|error| fault(entry.line, error.to_string()))?;
            if let Some(earlier) = given.insert(name, &entry.key) {
                return fault(
                    entry.line,
                    format!("`{}` and `{earlier}` are the same setting", entry.key),
                );
            }
            layer.lines.insert(name, entry.line);
        }
        Ok(())
    }

    pub(super) fn command(&self, node: &Node, has_port: bool) -> Result<Vec<String>, Fault> {
        let words = match &node.value {
            Value::Text(line) => {
                command::split(line).or_else(|message| fault(node.line, message))?
            }
            _ => {
                let words =
                    node.items().iter().map(|word| word.text("an argument").map(str::to_owned));
                words.collect::<Result<_, _>>()?
            }
        };
        // Variables go in after the split, so that a value is never more than one argument.
        let marked =
            words.into_iter().map(|word| if has_port { command::mark_port(word) } else { word });
        marked.map(|word| self.expand(&word, has_port, node.line)).collect()
    }

    pub(super) fn env(&self, node: &Node, has_port: bool) -> Result<Vec<(String, String)>, Fault> {
        let mut variables = Vec::new();
        for Entry { key, line, node } in node.entries("`env`")? {
            if key.is_empty() || key.contains(['=', '\0']) {
                return fault(*line, format!("expected a variable's name, not {key:?}"));
            }
            if has_port && &**key == "PORT" {
                return fault(*line, "`PORT` cannot be set: each replica gets its own");
            }
            let value = if matches!(node.value, Value::Empty) { "" } else { node.text(key)? };
            variables.push((key.to_string(), self.expand(value, has_port, *line)?));
        }
        // The order of the lines is no reason for a rollover.
        variables.sort();
        Ok(variables)
    }

    fn host(&self, node: &Node) -> Result<String, Fault> {
        let written = self.expand(node.text("a host")?, false, node.line)?;
        let host = written.trim().trim_end_matches('.').to_ascii_lowercase();
        let name = host.strip_prefix("*.").unwrap_or(&host);
        let is_label = |label: &str| {
            !label.is_empty()
                && label.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b))
        };
        let is_ipv6 = (host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')))
            .is_some_and(|address| address.parse::<std::net::Ipv6Addr>().is_ok());
        if host == "*" || is_ipv6 || (host.len() <= 253 && name.split('.').all(is_label)) {
            return Ok(host);
        }
        let expected = "an ASCII host such as shop.example or *.example, without scheme or port";
        fault(node.line, format!("expected {expected}, not {written:?}"))
    }

    fn address(&self, entry: &Entry) -> Result<Address, Fault> {
        let text = self.value(entry)?;
        match parse_address(text.trim()) {
            Ok(socket) => Ok(Address { socket, place: Some(self.place(entry.line)) }),
            Err(error) => fault(entry.line, format!("`{}` is {text:?}: {error}", entry.key)),
        }
    }

    pub(super) fn folder(&self, entry: &Entry) -> Result<PathBuf, Fault> {
        match self.home().join(self.value(entry)?) {
            folder if folder.is_dir() => Ok(folder),
            other => fault(entry.line, format!("{} is not a folder", other.display())),
        }
    }

    /// The base of relative paths.
    pub(super) fn home(&self) -> &Path {
        self.path.parent().filter(|home| *home != Path::new("")).unwrap_or(Path::new("."))
    }

    pub(super) fn texts(&self, items: &[Node], what: &str) -> Result<Vec<String>, Fault> {
        items.iter().map(|item| self.expand(item.text(what)?, false, item.line)).collect()
    }

    pub(super) fn value(&self, Entry { key, line, node }: &Entry) -> Result<String, Fault> {
        let text = node.text(&format!("`{key}`")).or_else(|error| fault(*line, error.message))?;
        self.expand(text, false, *line)
    }

    fn expand(&self, text: &str, has_port: bool, line: usize) -> Result<String, Fault> {
        let variables = |name: &str| {
            (self.variables)(name).inspect(|it| self.expanded.borrow_mut().push(it.clone()))
        };
        text::expand(text, has_port, &variables).or_else(|message| fault(line, message))
    }

    fn place(&self, line: usize) -> Place {
        Place { source: self.path.to_owned(), line: Some(line) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<Config, ConfigError> {
        parse(Path::new("t.yaml"), text.as_bytes(), &|name| (name == "WORDS").then(|| "a b".into()))
    }

    #[test]
    fn a_service_overrides_the_defaults_wherever_they_stand() {
        let config = read(
            "services:\n  a:\n    command: [sh, {port}, '${WORDS}']\n    hosts: A.Example.\n    \
             settings: {max-scale: '3'}\n  b: {command: 'sh $PORT ${WORDS}', hosts: ['*']}\n\
             defaults: {max-scale: 7, window: 10s}\nlisten: :80\n",
        )
        .unwrap();
        let (a, b) = (&config.services["a"], &config.services["b"]);
        assert_eq!((a.settings.max_scale, b.settings.max_scale), (Some(3), Some(7)));
        assert_eq!((a.settings.window().as_secs(), &*a.hosts[0]), (10, "a.example"));
        let Runs::Program(program) = &a.runs else { panic!("not a program") };
        assert_eq!(program.command, ["sh", "{port}", "a b"]);
        assert_eq!(a.runs, b.runs);
        assert_eq!(config.listen.socket.to_string(), "0.0.0.0:80");
    }

    #[test]
    fn r37_each_mistake_is_refused_with_its_line_and_a_suggestion() {
        for (rest, expected) in [
            ("    port: 80", "4: unknown key `port`; each replica gets its port as `$PORT`"),
            (
                "    cwd: .",
                "4: unknown key `cwd`; expected `command`, `hosts`, `env`, `dir`, `settings` or `signals`",
            ),
            (
                "    settings: {autoscaling.knative.dev/target: 1}",
                "4: unknown setting `autoscaling.knative.dev/target`; the nearest valid name is `target`",
            ),
            ("    setings: {}", "4: unknown key `setings`; the nearest valid name is `settings`"),
            (
                "    settings:\n      max-scal: 1",
                "5: unknown setting `max-scal`; the nearest valid name is `max-scale`",
            ),
            (
                "    max-scale: 1",
                "4: unknown key `max-scale`; `max-scale` belongs under a service's `settings`",
            ),
            (
                "    settings:\n      hosts: [a]",
                "5: unknown setting `hosts`; `hosts` belongs directly under",
            ),
            ("  hosts: [a]", "4: expected a service's name; `hosts` belongs directly under"),
            ("window: 6s", "4: unknown key `window`; `window` belongs under"),
            ("b: {command: sh}", "4: unknown key `b`; a service belongs directly under `services`"),
            (
                "    settings: {window: 60}",
                "4: `window` is \"60\", but expected a duration with a unit",
            ),
            ("    settings:\n      window:", "5: expected a value for `window`"),
            (
                "    settings: {min-scale: 3}\ndefaults: {max-scale: 2}",
                "5: in `a`, `min-scale` (3) is above `max-scale` (2)",
            ),
            (
                "    settings: {min-scale: 1, minScale: 2}",
                "4: `minScale` and `min-scale` are the same setting",
            ),
            ("  b: {command: sh, hosts: b}", "2: `a` has no `hosts`"),
            ("    hosts: x\n  b: {command: sh, hosts: X}", "5: `b` and `a` both have the host `x`"),
            ("    hosts: ['x:80']", "4: expected an ASCII host"),
            ("    hosts: x\n  b: {hosts: y}", "5: `b` has no `command`"),
            (
                "    hosts: x\n  b:\n    command: no-such-thing",
                "6: cannot find the command `no-such-thing`",
            ),
            ("    env: {A: '${UNSET}'}", "4: the environment variable `UNSET` is not set"),
            ("    dir: no-such-folder", "4: ./no-such-folder is not a folder"),
            (
                "    signals: {a: {comand: ls}}",
                "4: unknown key `comand`; the nearest valid name is `command`",
            ),
            ("    signals: {a: {per-replica: 1}}", "4: `a` needs a source"),
            ("    signals: {a: {command: ls}}", "2: in `a`, the signal `a` needs `per-replica`"),
            (
                "    signals: {a: {command: ls, per-replica: 0}}",
                "4: `per-replica` is \"0\", but expected",
            ),
            ("    signals: {load: {command: ls}}", "4: `load` is built in"),
            (
                "    settings:\n      policy: rules\n      scale-up-when: mean(jbos) > 1\n    signals: {jobs: {command: ls, per-replica: 1}}",
                "6: in `a`, in `scale-up-when` at character 6, `jbos` is no signal; the nearest is `jobs`",
            ),
            ("listen: 80a", "4: `listen` is \"80a\": expected an address"),
            ("admin: 8080", "4: `listen` and `admin` need different addresses"),
        ] {
            let error = read(&format!("services:\n  a:\n    command: sh\n{rest}\n")).unwrap_err();
            assert!(error.to_string().starts_with(&format!("t.yaml:{expected}")), "{error}");
        }
        assert!(read("").unwrap_err().to_string().contains("expected `services`"));
    }

    #[test]
    fn r37_a_target_above_the_limit_gets_a_warning_at_its_line() {
        let text = "defaults: {target: 9}\nservices:\n  a: {command: sh, settings: {container-concurrency: 2}}";
        let expected = "t.yaml:1: in `a`, `target` (9) is capped at `container-concurrency` (2)";
        assert_eq!(read(text).unwrap().warnings, [expected]);
    }
}
