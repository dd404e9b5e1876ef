//! Requests that are no load, such as health checks.

use http::header::USER_AGENT;

use crate::Request;

/// Rules by path and by user agent.
#[derive(Clone, Debug, Default)]
pub struct Ignored {
    /// A whole path, or the start of one and `*`.
    pub paths: Vec<String>,
    /// Any part of a `User-Agent`, in any case.
    pub user_agents: Vec<String>,
}

impl Ignored {
    /// Whether any rule takes `request`.
    pub fn matches(&self, request: &Request) -> bool {
        let has_path = |pattern: &String| match pattern.strip_suffix('*') {
            Some(start) => request.path().starts_with(start),
            None => request.path() == pattern,
        };
        let has_agent = |part: &String| {
            let agent = request.headers().get(USER_AGENT).map_or(&[][..], |it| it.as_bytes());
            agent.windows(part.len().max(1)).any(|it| it.eq_ignore_ascii_case(part.as_bytes()))
        };
        self.paths.iter().any(has_path) || self.user_agents.iter().any(has_agent)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_is_whole_unless_it_has_a_star_and_an_agent_is_any_part() {
        let paths = vec!["/up".into(), "/status/*".into()];
        let ignored = Ignored { paths, user_agents: vec!["UptimeRobot".into(), String::new()] };
        for (target, agent, expected) in [
            ("/up?deep=1", "curl", true),
            ("/upload", "curl", false),
            ("/status/db", "", true),
            ("/status", "", false),
            ("/", "Mozilla/5.0 (compatible; uptimerobot/2.0)", true),
        ] {
            let request = http::Request::get(format!("http://a{target}")).header(USER_AGENT, agent);
            let request = request.body(bytes::Bytes::new()).unwrap().into();
            assert_eq!(ignored.matches(&request), expected, "{target} {agent}");
        }
    }
}
