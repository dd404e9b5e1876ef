//! The capacity of an Azure App Service plan.

use std::sync::Arc;

use anyhow::{Context, bail};
use async_trait::async_trait;
use http::{Method, StatusCode};
use reqwest::{RequestBuilder, Url};

use super::{Count, Operation, Remote, count_at};
use crate::{
    config::{Fault, Fields},
    connector::{
        Secret, Wait,
        http::{Http, Reply, below, link},
        oauth::Token,
    },
};

const KEYS: &[&str] = &[
    "tenant",
    "client-id",
    "client-secret",
    "client-secret-file",
    "subscription",
    "resource-group",
    "plan",
    "authority",
    "endpoint",
    "ca-file",
];

struct AppService {
    http: Http,
    plan: Url,
    token_url: Url,
    client: (String, Secret),
    token: Token,
}

pub(super) fn parse(fields: &mut Fields<'_>) -> Result<Arc<dyn Remote>, Fault> {
    fields.allow(KEYS)?;
    let or_usual = |given: Option<Url>, usual| {
        given.unwrap_or_else(|| Url::parse(usual).expect("a valid URL"))
    };
    let authority = or_usual(fields.url("authority")?, "https://login.microsoftonline.com");
    let endpoint = or_usual(fields.url("endpoint")?, "https://management.azure.com");
    let (subscription, group) =
        (fields.required("subscription")?, fields.required("resource-group")?);
    let group = below(&endpoint, &["subscriptions", &subscription, "resourceGroups", &group], &[]);
    let path = ["providers", "Microsoft.Web", "serverfarms", &fields.required("plan")?];
    Ok(Arc::new(AppService {
        http: Http::parse(fields)?,
        plan: below(&group, &path, &[("api-version", "2024-04-01")]),
        token_url: below(
            &authority,
            &[&fields.required("tenant")?, "oauth2", "v2.0", "token"],
            &[],
        ),
        client: (fields.required("client-id")?, fields.required_secret("client-secret")?),
        token: Token::default(),
    }))
}

#[async_trait]
impl Remote for AppService {
    async fn read(&self) -> anyhow::Result<Count> {
        let plan = self.get(&self.plan).await?.json()?;
        let asked = count_at(&plan, "/sku/capacity")?;
        let most =
            count_at(&plan, "/properties/maximumNumberOfWorkers").ok().filter(|most| *most > 0);
        Ok(Count { asked, running: asked, most })
    }

    /// A PATCH cannot carry the capacity, so the whole plan goes back.
    async fn set(&self, count: u32) -> anyhow::Result<Option<Operation>> {
        let mut plan = self.get(&self.plan).await?.json()?;
        *plan.pointer_mut("/sku/capacity").context("the plan has no capacity")? = count.into();
        let request = self.http.request(Method::PUT, self.plan.clone()).await?.json(&plan);
        let reply = self.token.send(request, || self.login()).await?;
        let (status, location) = (reply.header("azure-asyncoperation"), reply.header("location"));
        let Some(url) = status.or(location).filter(|_| reply.status != StatusCode::OK) else {
            return Ok(None);
        };
        Ok(Some(Operation {
            url: link(&self.plan, url)?,
            has_status: status.is_some(),
            pause: reply.retry_after(),
        }))
    }

    async fn poll(&self, operation: &Operation) -> anyhow::Result<Option<Operation>> {
        let again = |pause| Ok(Some(Operation { pause, ..operation.clone() }));
        let reply = match self.get(&operation.url).await {
            Ok(reply) => reply,
            Err(error) => {
                return error
                    .downcast_ref()
                    .map(|it: &Wait| it.pause)
                    .map_or(Err(error), |it| again(Some(it)));
            }
        };
        if !operation.has_status {
            return if reply.status == StatusCode::ACCEPTED {
                again(reply.retry_after())
            } else {
                Ok(None)
            };
        }
        let json = reply.json()?;
        match json["status"].as_str().context("the operation has no status")? {
            "Succeeded" => Ok(None),
            end @ ("Failed" | "Canceled") => {
                bail!(
                    "the change has ended as {end}: {}",
                    json["error"]["message"].as_str().unwrap_or("no cause is given")
                )
            }
            _ => again(reply.retry_after()),
        }
    }

    fn least(&self) -> u32 {
        1
    }
}

impl AppService {
    async fn get(&self, url: &Url) -> anyhow::Result<Reply> {
        self.token.send(self.http.request(Method::GET, url.clone()).await?, || self.login()).await
    }

    async fn login(&self) -> anyhow::Result<RequestBuilder> {
        let (id, secret) = (&self.client.0, self.client.1.reveal()?);
        // Each of Azure's national clouds is its own audience. A proxy in front of the public one is not.
        let cloud = self.plan.host_str().filter(|host| host.starts_with("management."));
        let scope = format!("https://{}/.default", cloud.unwrap_or("management.azure.com"));
        let form = [
            ("grant_type", "client_credentials"),
            ("client_id", id),
            ("client_secret", &secret),
            ("scope", &scope),
        ];
        Ok(self.http.request(Method::POST, self.token_url.clone()).await?.form(&form))
    }
}
