//! Settings from annotations, over the cluster's defaults.

use std::collections::BTreeMap;

use tidegate_policy::{
    Settings, nearest,
    settings::{Definition, KNATIVE_PREFIX, TIDEGATE_PREFIX, definitions},
};

use super::names::{ENABLED, PORT, RESOURCES, SERVICE, STAMP};

const CLASS: &str = "autoscaling.knative.dev/class";
const KPA: &str = "kpa.autoscaling.knative.dev";
const KNATIVE_DEADLINE: &str = "serving.knative.dev/progress-deadline";
const MOST: &str = "max-replica-concurrency";
/// Our annotations that are no settings.
const WIRING: [&str; 4] = [SERVICE, PORT, RESOURCES, STAMP];

pub(super) type Pairs = BTreeMap<String, String>;

/// The ConfigMap of defaults.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Defaults {
    /// By the settings' current names.
    pub(super) pairs: Pairs,
    max_scale_limit: u32,
}

/// One workload's settings.
#[derive(Debug)]
pub(super) struct Tuning {
    pub(super) settings: Settings,
    /// All that differs from the built-in defaults, by the settings' current names.
    pub(super) pairs: Pairs,
    /// The annotations that shape its pods: settings by name, and the others by their full keys.
    pub(super) for_pods: Pairs,
    pub(super) warnings: Vec<String>,
}

impl Defaults {
    /// What is usable of `data`, and the first fault in it.
    pub(super) fn read(data: &Pairs) -> (Self, Option<String>) {
        let mut defaults = Self::default();
        let outcomes: Vec<_> = data.iter().map(|(key, value)| defaults.take(key, value)).collect();
        let fault = outcomes.into_iter().find_map(Result::err);
        // Knative's stock ConfigMap spells out "no limit".
        if defaults.pairs.get("max-scale").is_some_and(|max| max.trim() == "0") {
            defaults.pairs.remove("max-scale");
        }
        match defaults.settle(defaults.pairs.clone()) {
            Ok(_) => (defaults, fault),
            Err(conflict) => (Self::default(), fault.or(Some(conflict))),
        }
    }

    fn take(&mut self, key: &str, value: &str) -> Result<(), String> {
        let expect = |is_valid: bool, expected: &str| {
            is_valid.then_some(()).ok_or(format!("`{key}` is {value:?}, but expected {expected}"))
        };
        let (text, is_true) = (value.trim(), |text: &str| text.eq_ignore_ascii_case("true"));
        match key {
            _ if key.starts_with('_') => Ok(()),
            "pod-autoscaler-class" => expect(text == KPA, KPA),
            // Zero is always allowed, and every activator serves every service.
            "allow-zero-initial-scale" => {
                expect(is_true(text) || text.eq_ignore_ascii_case("false"), "`true` or `false`")
            }
            "activator-capacity" => expect(text.parse().is_ok_and(|n: f64| n >= 1.0), "at least 1"),
            "max-scale-limit" => {
                let limit = text.parse::<i32>().ok().and_then(|limit| u32::try_from(limit).ok());
                self.max_scale_limit = limit.unwrap_or(0);
                expect(limit.is_some(), "a whole number")
            }
            _ => {
                let name =
                    Settings::default().set(key, value).map_err(|error| error.to_string())?;
                insert(&mut self.pairs, name, key == name, value);
                Ok(())
            }
        }
    }

    /// Reads the annotations of a workload and of its pod template. The workload's win.
    pub(super) fn tune(&self, workload: &Pairs, template: &Pairs) -> Result<Tuning, String> {
        let (mut own, mut warnings) =
            (read_annotations(template, "the pod template's ")?, Vec::new());
        for (name, value) in read_annotations(workload, "")? {
            if let Some(other) = own.insert(name.clone(), value.clone()).filter(|it| *it != value) {
                warnings.push(format!(
                    "`{name}` is {value:?}, in place of the pod template's {other:?}"
                ));
            }
        }
        let is_setting = |(name, _): &(String, String)| !name.contains('/');
        let pairs =
            self.pairs.clone().into_iter().chain(own.clone().into_iter().filter(is_setting));
        let (settings, pairs) = self.settle(pairs.collect())?;
        warnings.extend(settings.warnings().into_iter().map(|(_, warning)| warning));
        own.retain(|name, _| match Definition::find(name) {
            Some(setting) => setting.needs_rollout,
            None => name == PORT || name == RESOURCES,
        });
        // A pod does not know its policy, which gives this setting a default.
        if settings.max_replica_concurrency() > 0 && !pairs.contains_key(MOST) {
            own.insert(MOST.into(), settings.max_replica_concurrency().to_string());
        }
        Ok(Tuning { settings, pairs, for_pods: own, warnings })
    }

    fn settle(&self, mut pairs: Pairs) -> Result<(Settings, Pairs), String> {
        let limit = self.max_scale_limit;
        if limit > 0 {
            pairs.entry("max-scale".into()).or_insert_with(|| limit.to_string());
        }
        let settings = settings_from(&pairs)?;
        match settings.max_scale {
            Some(max) if limit > 0 && !(1..=limit).contains(&max) => {
                Err(format!("`max-scale` is {max}, but `max-scale-limit` allows 1 to {limit}"))
            }
            _ => Ok((settings, pairs)),
        }
    }
}

pub(super) fn settings_from(pairs: &Pairs) -> Result<Settings, String> {
    let pairs = pairs.iter().map(|(name, value)| (&**name, &**value));
    Settings::from_pairs(pairs).map_err(|error| error.to_string())
}

pub(super) fn is_ours(key: &str) -> bool {
    key.starts_with(KNATIVE_PREFIX) || key.starts_with(TIDEGATE_PREFIX) || key == KNATIVE_DEADLINE
}

fn read_annotations(annotations: &Pairs, whose: &str) -> Result<Pairs, String> {
    let mut own = Pairs::new();
    for (key, value) in annotations.iter().filter(|(key, _)| is_ours(key)) {
        read_annotation(key, value, &mut own)
            .map_err(|cause| format!("{whose}annotation {key}: {cause}"))?;
    }
    Ok(own)
}

fn read_annotation(key: &str, value: &str, own: &mut Pairs) -> Result<(), String> {
    let (prefix, name) = key.split_at(key.find('/').map_or(0, |slash| slash + 1));
    match (key, Definition::find(name)) {
        (ENABLED, _) => Err("this must be a label of the workload".into()),
        (CLASS, _) if value == KPA => Ok(()),
        (CLASS, _) => Err(format!("only the class {KPA} is supported")),
        (STAMP, _) => Ok(()),
        _ if WIRING.contains(&key) => {
            own.insert(key.to_owned(), value.trim().to_owned());
            Ok(())
        }
        (_, Some(setting)) if setting.prefix == prefix || key == KNATIVE_DEADLINE => {
            Settings::default().set(name, value).map_err(|error| error.to_string())?;
            insert(own, setting.name, setting.name == name, value);
            Ok(())
        }
        _ => Err(match suggestion(name) {
            Some(nearest) => format!("unknown annotation; the nearest valid one is {nearest}"),
            None => "unknown annotation".into(),
        }),
    }
}

/// The current spelling wins over a legacy one.
fn insert(pairs: &mut Pairs, name: &str, is_current: bool, value: &str) {
    if is_current || !pairs.contains_key(name) {
        pairs.insert(name.to_owned(), value.to_owned());
    }
}

fn suggestion(name: &str) -> Option<String> {
    let wiring = [SERVICE, PORT, RESOURCES].map(|key| &key[TIDEGATE_PREFIX.len()..]);
    let nearest = nearest(name, definitions().iter().map(|setting| setting.name).chain(wiring))?;
    Some(format!("{}{nearest}", Definition::find(nearest).map_or(TIDEGATE_PREFIX, |it| it.prefix)))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `K/` and `T/` stand for the two prefixes.
    fn pairs(text: &str) -> Pairs {
        let text = text.replace("K/", KNATIVE_PREFIX).replace("T/", TIDEGATE_PREFIX);
        let pairs = text.split_whitespace().map(|pair| pair.split_once('=').unwrap());
        pairs.map(|(key, value)| (key.into(), value.into())).collect()
    }

    fn tune(defaults: &str, workload: &str, template: &str) -> Result<Tuning, String> {
        Defaults::read(&pairs(defaults)).0.tune(&pairs(workload), &pairs(template))
    }

    #[test]
    fn the_workload_wins_over_its_template_and_that_over_the_defaults() {
        let tuning = tune(
            "stable-window=10s max-scale=9 min-scale=1 queue-depth=5",
            "K/maxScale=2 K/max-scale=3 T/container-concurrency=4 other.example/x=1",
            "K/max-scale=5 K/minScale=2 T/port=web serving.knative.dev/progress-deadline=1m",
        )
        .unwrap();
        let all = "window=10s max-scale=3 min-scale=2 queue-depth=5 container-concurrency=4 progress-deadline=1m";
        assert_eq!(tuning.pairs, pairs(all));
        assert_eq!(tuning.for_pods, pairs("container-concurrency=4 T/port=web"));
        assert_eq!(tuning.warnings, [r#"`max-scale` is "3", in place of the pod template's "5""#]);
    }

    #[test]
    fn r37_a_mistake_is_refused_with_its_place_and_a_suggestion() {
        for (workload, template, expected) in [
            ("K/max-scael=1", "", "the nearest valid one is autoscaling.knative.dev/max-scale"),
            ("T/min-scale=1", "", "the nearest valid one is autoscaling.knative.dev/min-scale"),
            ("K/containerConcurrency=1", "", "valid one is tidegate.dev/container-concurrency"),
            ("", "K/window=6", "the pod template's annotation autoscaling.knative.dev/window: "),
            ("K/min-scale=3", "K/max-scale=2", "`min-scale` (3) is above `max-scale` (2)"),
            ("K/class=hpa.autoscaling.knative.dev", "", "only the class kpa."),
            ("T/enabled=true", "", "must be a label"),
            ("K/max-scale=21", "", "`max-scale-limit` allows 1 to 20"),
            ("K/max-scale=0", "", "`max-scale-limit` allows 1 to 20"),
        ] {
            let refusal = tune("max-scale-limit=20", workload, template).unwrap_err();
            assert!(refusal.contains(expected), "{refusal}");
        }
    }

    #[test]
    fn every_key_of_knatives_configmap_is_taken() {
        let stock = "_example=x container-concurrency-target-percentage=70 container-concurrency-target-default=100
            requests-per-second-target-default=200 target-burst-capacity=211 stable-window=60s
            panic-window-percentage=10.0 panic-threshold-percentage=200.0 max-scale-up-rate=1000.0
            max-scale-down-rate=2.0 enable-scale-to-zero=true scale-to-zero-grace-period=30s
            scale-to-zero-pod-retention-period=0s pod-autoscaler-class=kpa.autoscaling.knative.dev
            activator-capacity=100.0 initial-scale=1 allow-zero-initial-scale=false min-scale=0
            max-scale=0 scale-down-delay=0s max-scale-limit=0";
        assert_eq!(Defaults::read(&pairs(stock)).1, None);
        assert_eq!(
            tune(stock, "", "").unwrap().settings,
            Settings::from_pairs([("window", "60s")]).unwrap()
        );
        assert_eq!(
            tune("max-scale=0 max-scale-limit=7", "", "").unwrap().settings.max_scale,
            Some(7)
        );

        let (usable, fault) = Defaults::read(&pairs("min-scale=1 stable-windw=10s"));
        assert_eq!(usable.pairs, pairs("min-scale=1"));
        assert!(fault.unwrap().contains("unknown setting `stable-windw`"));
    }
}
