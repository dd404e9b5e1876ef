//! The top level of the file.

use std::{collections::BTreeMap, path::Path, sync::Arc};

use super::{
    Config, ConfigError, Fault, Variables, fault,
    keys::{Level, unknown},
    reader::Reader,
    service::Layer,
    text,
    yaml::{self, Node},
};

pub(super) fn parse(
    path: &Path,
    bytes: &[u8],
    variables: Variables<'_>,
) -> Result<Config, ConfigError> {
    let reader = Reader::new(path, variables);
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
        let served = specs.iter().filter(|spec| !spec.settings.is_worker).count();
        let mut owners = BTreeMap::new();
        for (entry, mut spec) in services.iter().zip(specs) {
            match (spec.hosts.is_empty() && !spec.settings.is_worker, served) {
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
}

#[cfg(test)]
mod tests {
    use super::{super::Runs, *};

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
                "4: unknown key `cwd`; expected `command`, `hosts`, `env`, `dir`, `settings`, `signals`, `worker`",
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
            ("    worker: maybe", "4: `worker` is \"maybe\", but expected `true` or `false`"),
            ("    worker: true", "2: nothing would start the worker `a`"),
            ("    worker: true\n    hosts: x", "5: a worker takes no requests"),
            (
                "    kubernetes: {name: b}",
                "3: `command` is for local processes, but `a` runs on `kubernetes`",
            ),
            ("  b: {exec: {get: ls, set: ls}}", "4: `set` needs {count}"),
            (
                "  b: {kubernetes: {nmae: b}}",
                "4: unknown key `nmae`; the nearest valid name is `name`",
            ),
            (
                "    signals: {a: {http: 'hunter2@host'}}",
                "4: in `url`, expected a URL that starts with http",
            ),
            ("    signals: {a: {prometheus: {url: 'http://a'}}}", "4: `prometheus` needs `query`"),
            (
                "    signals: {a: {http: {url: 'http://a', token-file: none}}}",
                "4: ./none is not a file",
            ),
            (
                "    signals: {a: {http: {url: 'http://a', ca-file: Cargo.toml}}}",
                "4: `ca-file` cannot be used",
            ),
            (
                "    signals: {a: {service-bus: {connection-string: 'Endpoint=sb://a/', queue: q}}}",
                "4: in `connection-string`, the connection string has no SharedAccessKey",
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
