//! The top level of the file.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::Path,
};

use tidegate_proto::link::backend::Target;

use super::{
    Config, ConfigError, Fault, Variables, fault,
    keys::{Level, unknown},
    reader::Reader,
    service::Layer,
    text,
    yaml::{self, Entry, Node},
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
        let (mut config, mut defaults) = (Config::empty(), Layer::default());
        let (entries, mut services, mut splits) = (root.entries("the file")?, &[][..], &[][..]);
        for entry in entries {
            match &*entry.key {
                "listen" => config.listen = self.address(entry)?,
                "admin" => config.admin = self.address(entry)?,
                "state-dir" => config.state_dir = Some(self.home().join(self.value(entry)?)),
                "defaults" => self.settings(entry, &mut defaults)?,
                "services" => services = entry.node.entries("`services`")?,
                "splits" => splits = entry.node.entries("`splits`")?,
                "admin-token" | "admin-token-file" => {
                    config.admin_token = self.token(entries, "admin-token")?;
                }
                // A home for anchors, as in Compose files.
                key if key.starts_with("x-") => {}
                _ => return unknown(entry, Level::Top),
            }
        }
        if services.is_empty() && splits.is_empty() {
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

        for entry in services {
            let spec = self.service(entry, &defaults, &mut config.warnings)?;
            config.services.insert((*entry.key).into(), spec);
        }
        for entry in splits {
            let spec = self.split(entry, &config.services, &mut config.warnings)?;
            config.splits.insert((*entry.key).into(), spec);
        }
        if let (Some(first), None) = (splits.first(), &config.state_dir) {
            let text = "without `state-dir`, a restart puts the weights of splits back";
            config.warnings.push(format!("{}: {text}", self.place(first.line)));
        }
        assign_hosts(&mut config, services.iter().chain(splits))?;
        Ok(config)
    }
}

/// A lone service or split takes every host. A service behind a split needs none of its own.
fn assign_hosts<'a>(
    config: &mut Config,
    entries: impl Iterator<Item = &'a Entry>,
) -> Result<(), Fault> {
    let targets = config.splits.values().flat_map(|split| &split.backends).map(|it| &it.target);
    let behind_splits: BTreeSet<_> = targets
        .filter_map(|target| match target {
            Some(Target::Service(service)) => Some(service.name.clone()),
            _ => None,
        })
        .collect();
    let services = config.services.iter_mut().filter(|(name, spec)| {
        !spec.settings.is_worker && (!spec.hosts.is_empty() || !behind_splits.contains(&***name))
    });
    let mut served: BTreeMap<_, _> = (services.map(|(name, spec)| (&**name, &mut spec.hosts)))
        .chain(config.splits.iter_mut().map(|(name, spec)| (&**name, &mut spec.hosts)))
        .collect();
    let (is_alone, mut owners) = (served.len() == 1, BTreeMap::new());
    for Entry { key, line, .. } in entries {
        let Some(hosts) = served.remove(&**key) else { continue };
        match hosts.is_empty() {
            true if is_alone => hosts.push("*".into()),
            true => {
                let advice = "with several services each needs them, and \"*\" takes the rest";
                return fault(*line, format!("`{key}` has no `hosts`; {advice}"));
            }
            false => {}
        }
        for host in &*hosts {
            if let Some(other) = owners.insert(host, key).filter(|other| *other != key) {
                return fault(*line, format!("`{key}` and `{other}` both have the host `{host}`"));
            }
        }
    }
    Ok(())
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

    fn with_split(split: &str) -> Result<Config, ConfigError> {
        read(&format!(
            "state-dir: s\nservices: {{cart: {{command: sh}}}}\nsplits:\n  s: {{{split}}}"
        ))
    }

    #[test]
    fn a_lone_split_takes_every_host_and_its_weights_come_to_100() {
        for (first, second, adaptive, expected, warnings) in [
            ("", "", true, [50, 50], 0),
            ("", "weight: 5%", true, [95, 5], 0),
            ("weight: 3", "weight: 1", true, [75, 25], 1),
            ("weight: 999", "weight: 1", false, [999, 1], 0),
        ] {
            let backends =
                format!("{{service: cart, {first}}}, {{url: 'http://a:81/v1', {second}}}");
            let config =
                with_split(&format!("adaptive: {adaptive}, backends: [{backends}]")).unwrap();
            let split = &config.splits["s"];
            let backends: Vec<_> = split.backends.iter().map(|it| (&*it.name, it.weight)).collect();
            assert_eq!(backends, [("cart", expected[0]), ("a:81", expected[1])]);
            assert_eq!((&*split.hosts[0], config.services["cart"].hosts.len()), ("*", 0));
            assert_eq!(config.warnings.len(), warnings);
        }
    }

    #[test]
    fn r37_a_mistake_in_a_split_is_refused_without_its_secrets() {
        for (second, rest, expected) in [
            ("", "", "needs from 2 to 100 `backends`"),
            ("{service: crat}", "", "no service `crat`; the nearest is `cart`"),
            ("{service: cart}", "", "two backends are called `cart`"),
            ("{ulr: 'http://a'}", "", "the nearest valid name is `url`"),
            ("{url: 'http://u:hunter2@a'}", "", "neither a query nor a password"),
            ("{url: 'http://a', headers: {key: \"hunter2\\0\"}}", "", "HTTP does not allow"),
            ("{url: 'http://a', weight: 100}", "", "leave nothing of 100"),
            ("{url: 'http://a', weight: -1}", "", "expected a whole number"),
            ("{url: 'http://a', ca-file: Cargo.toml}", "", "`ca-file` cannot be used"),
            ("{url: 'http://a'}", "step: 5", "`step` belongs under the split's `settings`"),
            (
                "{url: 'http://a'}",
                "settings: {holdoff: 1s}",
                "the nearest valid name is `hold-off`",
            ),
            ("{url: 'http://a'}", "settings: {slow-window: 1m}", "longer than `slow-after`"),
            ("{url: 'http://a'}", "callback-token: hunter2", "expected a token of 16 to"),
        ] {
            let split = format!("backends: [{{service: cart}}, {second}], {rest}");
            let error = with_split(&split).unwrap_err().to_string();
            assert!(error.starts_with("t.yaml:4: ") && error.contains(expected), "{error}");
            assert!(!error.contains("hunter2"), "{error}");
        }
    }

    #[test]
    fn r37_a_target_above_the_limit_gets_a_warning_at_its_line() {
        let text = "defaults: {target: 9}\nservices:\n  a: {command: sh, settings: {container-concurrency: 2}}";
        let expected = "t.yaml:1: in `a`, `target` (9) is capped at `container-concurrency` (2)";
        assert_eq!(read(text).unwrap().warnings, [expected]);
    }
}
