//! Knative's `QUEUE_PROXY_TLS_*` variables.

use anyhow::{bail, ensure};
use rustls::{
    NamedGroup,
    version::{TLS12, TLS13},
};

use super::environment::Environment;
use crate::tls::Policy;

const SUITES: &str = "QUEUE_PROXY_TLS_CIPHER_SUITES";
const CURVES: &str = "QUEUE_PROXY_TLS_CURVE_PREFERENCES";

pub(super) fn policy(env: &Environment, notices: &mut Vec<String>) -> anyhow::Result<Policy> {
    let minor = |name| match env.text(name) {
        "1.2" => Ok(2),
        "1.3" | "" => Ok(3),
        other => bail!("{name} is {other:?}, but expected 1.2 or 1.3"),
    };
    let allowed = minor("QUEUE_PROXY_TLS_MIN_VERSION")?..=minor("QUEUE_PROXY_TLS_MAX_VERSION")?;
    ensure!(!allowed.is_empty(), "QUEUE_PROXY_TLS_MAX_VERSION is below the minimum of 1.3");
    let versions =
        [(3, &TLS13), (2, &TLS12)].into_iter().filter(|(minor, _)| allowed.contains(minor));
    let mut policy = Policy { versions: versions.map(|(_, it)| it).collect(), ..Policy::default() };

    let list = |name| -> Vec<&str> {
        env.text(name).split(',').map(str::trim).filter(|item| !item.is_empty()).collect()
    };
    let mut left_out = |name, item| notices.push(format!("{item} in {name} is not supported"));

    let (wanted, suites) = (list(SUITES), &mut policy.provider.cipher_suites);
    let name = |suite: &rustls::SupportedCipherSuite| {
        format!("{:?}", suite.suite()).replace("TLS13", "TLS")
    };
    for item in &wanted {
        ensure!(item.starts_with("TLS_"), "{SUITES} has {item:?}, which is not a cipher suite");
        if !suites.iter().any(|suite| name(suite) == *item) {
            left_out(SUITES, *item);
        }
    }
    // As in Go, the list does not restrict TLS 1.3.
    suites.retain(|suite| {
        wanted.is_empty() || suite.tls13().is_some() || wanted.contains(&&*name(suite))
    });

    let mut groups = Vec::new();
    for item in list(CURVES) {
        let wanted = match item {
            "X25519" => NamedGroup::X25519,
            "X25519MLKEM768" => NamedGroup::X25519MLKEM768,
            "CurveP256" | "P-256" => NamedGroup::secp256r1,
            "CurveP384" | "P-384" => NamedGroup::secp384r1,
            "CurveP521" | "P-521" => NamedGroup::secp521r1,
            _ => bail!("{CURVES} has {item:?}, which is not a curve"),
        };
        match policy.provider.kx_groups.iter().find(|group| group.name() == wanted) {
            Some(group) => groups.push(*group),
            None => left_out(CURVES, item),
        }
    }
    if !list(CURVES).is_empty() {
        ensure!(!groups.is_empty(), "{CURVES} needs one of X25519, P-256 and P-384");
        policy.provider.kx_groups = groups;
    }
    Ok(policy)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn narrows_the_policy_and_names_what_it_leaves_out() {
        let env = [
            ("QUEUE_PROXY_TLS_MIN_VERSION", "1.2"),
            (SUITES, "TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256, TLS_AES_128_GCM_SHA256"),
            (CURVES, "P-521,CurveP384"),
        ];
        let mut notices = Vec::new();
        let Policy { provider, versions, .. } =
            policy(&env.into_iter().collect(), &mut notices).unwrap();
        assert_eq!(versions, [&TLS13, &TLS12]);
        assert_eq!(
            provider.cipher_suites.iter().filter(|suite| suite.tls13().is_none()).count(),
            1
        );
        assert_eq!(
            provider.kx_groups.iter().map(|g| g.name()).collect::<Vec<_>>(),
            [NamedGroup::secp384r1]
        );
        assert_eq!(notices, [format!("P-521 in {CURVES} is not supported")]);
    }

    #[test]
    fn a_bad_value_is_fatal() {
        for change in [
            ("QUEUE_PROXY_TLS_MIN_VERSION", "1.1"),
            ("QUEUE_PROXY_TLS_MAX_VERSION", "1.2"),
            (SUITES, "AES"),
            (CURVES, "P-521"),
        ] {
            let error = policy(&[change].into_iter().collect(), &mut Vec::new()).err().unwrap();
            assert!(error.to_string().starts_with(change.0), "{error}");
        }
    }
}
