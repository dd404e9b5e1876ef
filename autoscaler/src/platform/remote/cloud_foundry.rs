//! The instances of a Cloud Foundry process, by its v3 API.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, bail};
use async_trait::async_trait;
use http::Method;
use parking_lot::Mutex;
use reqwest::{RequestBuilder, Url};
use serde_json::{Value, json};
use tokio::time::timeout;

use super::{Count, Operation, Remote, count_at};
use crate::{
    config::{Fault, Fields},
    connector::{
        Secret,
        http::{Http, Reply, below, link, url},
        oauth::Token,
    },
};

const KEYS: &[&str] = &[
    "api",
    "org",
    "space",
    "app",
    "process",
    "client-id",
    "client-secret",
    "client-secret-file",
    "username",
    "password",
    "password-file",
    "ca-file",
];
const PAGE_LIMIT: usize = 100;

struct CloudFoundry {
    http: Http,
    api: Url,
    login: Login,
    token: Token,
    org: String,
    space: String,
    app: String,
    process: String,
    space_guid: Mutex<Option<String>>,
    /// The part of a reading's time that the instances' states may take.
    stats_limit: Duration,
}

enum Login {
    Client(String, Secret),
    User(String, Secret),
}

pub(super) fn parse(fields: &mut Fields<'_>) -> Result<Arc<dyn Remote>, Fault> {
    fields.allow(KEYS)?;
    let login = match (fields.text("client-id")?, fields.text("username")?) {
        (Some(id), None) => Login::Client(id, fields.required_secret("client-secret")?),
        (None, Some(name)) => Login::User(name, fields.required_secret("password")?),
        _ => {
            return Err(
                fields.refusal("", "`cloud-foundry` needs either `client-id` or `username`")
            );
        }
    };
    Ok(Arc::new(CloudFoundry {
        http: Http::parse(fields)?,
        api: fields.url("api")?.ok_or_else(|| fields.missing("api"))?,
        login,
        token: Token::default(),
        org: fields.required("org")?,
        space: fields.required("space")?,
        app: fields.required("app")?,
        process: fields.text("process")?.unwrap_or("web".into()),
        space_guid: Mutex::default(),
        stats_limit: fields.timeout()? / 3,
    }))
}

#[async_trait]
impl Remote for CloudFoundry {
    async fn read(&self) -> anyhow::Result<Count> {
        let process = self.process().await?;
        let asked = count_at(&self.get(process.clone()).await?, "/instances")?;
        // The states come from another system, whose outage must not stop the scaling.
        let stats = timeout(self.stats_limit, self.get(below(&process, &["stats"], &[]))).await;
        let stats = stats.ok().and_then(Result::ok).unwrap_or_default();
        let running = stats["resources"]
            .as_array()
            .map(|all| all.iter().filter(|it| it["state"] == "RUNNING").count());
        Ok(Count { asked, running: running.map_or(asked, |count| count as u32), most: None })
    }

    async fn set(&self, count: u32) -> anyhow::Result<Option<Operation>> {
        let request = self
            .http
            .request(Method::POST, below(&self.process().await?, &["actions", "scale"], &[]))
            .await?;
        self.token.send(request.json(&json!({"instances": count})), || self.login()).await?;
        Ok(None)
    }
}

impl CloudFoundry {
    /// The app is looked up each time, since a blue-green deployment gives its name to another.
    async fn process(&self) -> anyhow::Result<Url> {
        let known = self.space_guid.lock().clone();
        let space = match known {
            Some(guid) => guid,
            None => {
                let org = self.find("organizations", &self.org, &[]).await?;
                self.find("spaces", &self.space, &[("organization_guids", &org)]).await?
            }
        };
        let app = self.find("apps", &self.app, &[("space_guids", &space)]).await;
        *self.space_guid.lock() = app.is_ok().then_some(space);
        Ok(below(&self.api, &["v3", "apps", &app?, "processes", &self.process], &[]))
    }

    async fn find(
        &self,
        kind: &str,
        name: &str,
        within: &[(&str, &str)],
    ) -> anyhow::Result<String> {
        // A comma separates names, unless it is escaped once more.
        let names = name.replace(',', "%2C");
        let mut page = below(&self.api, &["v3", kind], &[&[("names", &*names)], within].concat());
        for _ in 0..PAGE_LIMIT {
            let reply = self.get(page).await?;
            let is_it = |it: &&Value| {
                it["name"].as_str().is_some_and(|it| it.to_lowercase() == name.to_lowercase())
            };
            if let Some(found) = reply["resources"]
                .as_array()
                .context("the reply has no resources")?
                .iter()
                .find(is_it)
            {
                return found["guid"].as_str().map(str::to_owned).context("the reply has no guid");
            }
            let next = reply["pagination"]["next"]["href"].as_str();
            page = link(
                &self.api,
                next.with_context(|| {
                    format!("{name} is not among the {kind} that this login can see")
                })?,
            )?;
        }
        bail!("there are more than {PAGE_LIMIT} pages of {kind}")
    }

    async fn get(&self, url: Url) -> anyhow::Result<Value> {
        self.token.send(self.http.request(Method::GET, url).await?, || self.login()).await?.json()
    }

    async fn login(&self) -> anyhow::Result<RequestBuilder> {
        let root = Reply::to(self.http.request(Method::GET, self.api.clone()).await?)
            .await?
            .success()?
            .json()?;
        let uaa =
            url(root["links"]["uaa"]["href"].as_str().context("`api` is no Cloud Foundry API")?)?;
        anyhow::ensure!(
            uaa.scheme() == "https" || self.api.scheme() == "http",
            "the login server has no TLS"
        );
        let request =
            self.http.request(Method::POST, below(&uaa, &["oauth", "token"], &[])).await?;
        Ok(match &self.login {
            Login::Client(id, secret) => request
                .basic_auth(id, Some(secret.reveal()?))
                .form(&[("grant_type", "client_credentials")]),
            Login::User(name, password) => {
                let form = [
                    ("grant_type", "password"),
                    ("username", name),
                    ("password", &password.reveal()?),
                ];
                request.basic_auth("cf", Some("")).form(&form)
            }
        })
    }
}
