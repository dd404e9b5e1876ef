//! The active messages of an Azure Service Bus queue or subscription.

use std::{sync::Arc, time::SystemTime};

use anyhow::{Context, bail, ensure};
use async_trait::async_trait;
use base64::{Engine, engine::general_purpose::STANDARD};
use http::{Method, header::AUTHORIZATION};
use reqwest::Url;
use ring::hmac;

use super::{Report, Source, number};
use crate::{
    config::{Fault, Fields},
    connector::{
        Secret,
        http::{Http, Reply, below, element, escape, url},
    },
};

/// Long enough for a clock that is somewhat off.
const SIGNATURE_SECONDS: u64 = 3600;

struct ServiceBus {
    http: Http,
    connection: Secret,
    /// Of the queue or the topic. Without it, the connection string has one.
    entity: Option<String>,
    subscription: Option<String>,
}

struct Connection<'a>(&'a str);

pub(super) fn parse(fields: &mut Fields<'_>) -> Result<Arc<dyn Source>, Fault> {
    fields.allow(&[
        "connection-string",
        "connection-string-file",
        "queue",
        "topic",
        "subscription",
        "ca-file",
    ])?;
    let (queue, topic, subscription) =
        (fields.text("queue")?, fields.text("topic")?, fields.text("subscription")?);
    if queue.is_some() && (topic.is_some() || subscription.is_some()) {
        return Err(fields.refusal("queue", "give either `queue`, or `topic` and `subscription`"));
    }
    if topic.is_some() && subscription.is_none() {
        return Err(fields.missing("subscription"));
    }
    let entity = queue.or(topic);
    let connection = fields.checked_secret("connection-string", |text| {
        let (connection, entity) = (Connection(text), entity.as_deref());
        connection.signature(&connection.entity_url(entity, None)?, 0).map(drop)
    })?;
    Ok(Arc::new(ServiceBus { http: Http::parse(fields)?, connection, entity, subscription }))
}

#[async_trait]
impl Source for ServiceBus {
    async fn read(&self) -> anyhow::Result<Report> {
        let text = self.connection.reveal()?;
        let (connection, now) = (Connection(&text), SystemTime::UNIX_EPOCH.elapsed()?.as_secs());
        let entity = connection.entity_url(self.entity.as_deref(), self.subscription.as_deref())?;
        let request = self
            .http
            .request(Method::GET, below(&entity, &[], &[("api-version", "2021-05")]))
            .await?;
        let signature = connection.signature(&entity, now + SIGNATURE_SECONDS)?;
        let reply = Reply::to(request.header(AUTHORIZATION, signature)).await?;

        let absent = || format!("{} does not exist", &entity.path()[1..]);
        let reply = match reply.status.as_u16() {
            404 => bail!(absent()),
            401 => reply.success().context("the key needs the Manage right")?,
            _ => reply.success()?,
        };
        let xml = reply.xml()?;
        // A queue that is missing gets 200, and an empty feed.
        ensure!(xml.root_element().tag_name().name() != "feed", absent());
        let details = xml.descendants().find(|node| node.tag_name().name() == "CountDetails");
        let count = details
            .and_then(|it| element(it, "ActiveMessageCount"))
            .context("the reply has no ActiveMessageCount")?;
        Ok(Report::of(number(count)?))
    }
}

impl Connection<'_> {
    fn field(&self, name: &str) -> anyhow::Result<&str> {
        let mut pairs = self.0.split(';').filter_map(|part| part.split_once('='));
        let found = pairs.find(|(key, _)| key.trim().eq_ignore_ascii_case(name));
        found
            .map(|(_, value)| value.trim())
            .with_context(|| format!("the connection string has no {name}"))
    }

    fn entity_url(&self, entity: Option<&str>, subscription: Option<&str>) -> anyhow::Result<Url> {
        let is_emulator =
            self.field("UseDevelopmentEmulator").is_ok_and(|it| it.eq_ignore_ascii_case("true"));
        let endpoint = self.field("Endpoint")?.replacen(
            "sb://",
            if is_emulator { "http://" } else { "https://" },
            1,
        );
        let endpoint = url(&endpoint)
            .ok()
            .context("expected an Endpoint such as sb://NAME.servicebus.windows.net/")?;
        let entity = entity.map_or_else(
            || self.field("EntityPath").context("`queue` or `topic` is missing"),
            Ok,
        )?;
        let path = entity
            .split('/')
            .chain(subscription.into_iter().flat_map(|name| ["subscriptions", name]));
        Ok(below(&endpoint, &path.collect::<Vec<_>>(), &[]))
    }

    fn signature(&self, entity: &Url, expiry: u64) -> anyhow::Result<String> {
        if let Ok(ready) = self.field("SharedAccessSignature") {
            return Ok(ready.to_owned());
        }
        // The key looks like base64, but its text is what signs.
        let key = hmac::Key::new(hmac::HMAC_SHA256, self.field("SharedAccessKey")?.as_bytes());
        let (resource, name) =
            (escape(entity.as_str()), escape(self.field("SharedAccessKeyName")?));
        let signature =
            escape(&STANDARD.encode(hmac::sign(&key, format!("{resource}\n{expiry}").as_bytes())));
        Ok(format!("SharedAccessSignature sr={resource}&sig={signature}&se={expiry}&skn={name}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The signature is from Python's `hmac`.
    #[test]
    fn a_subscription_is_signed_with_the_text_of_the_key() {
        let connection = Connection(
            "endpoint=sb://a.example/;;SharedAccessKeyName=n;sharedaccesskey=a2V5=;EntityPath=t",
        );
        let entity = connection.entity_url(None, Some("s")).unwrap();
        assert_eq!(
            connection.signature(&entity, 1_800_000_000).unwrap(),
            "SharedAccessSignature sr=https%3A%2F%2Fa.example%2Ft%2Fsubscriptions%2Fs&sig=2ZUcWpWBZBQBaPX6DFzcxqFHySSrtgSXo%2BmjY06cmXU%3D&se=1800000000&skn=n"
        );
    }
}
