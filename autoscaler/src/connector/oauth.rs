//! An OAuth 2 access token, which is renewed as it expires.

use std::time::Duration;

use anyhow::Context;
use http::StatusCode;
use parking_lot::Mutex;
use reqwest::RequestBuilder;
use tokio::time::Instant;

use super::{Wait, http::Reply};

/// Failed logins can lock an account.
const AFTER_REFUSAL: Duration = Duration::from_mins(5);
const LIFE_LIMIT: f64 = 86_400.0;

/// The token, and when to renew it.
#[derive(Default)]
pub(crate) struct Token(Mutex<Option<(String, Instant)>>);

impl Token {
    /// Sends `request` with the token, and once more with a new one if that has been revoked.
    pub(crate) async fn send<Login>(
        &self,
        request: RequestBuilder,
        login: impl Fn() -> Login,
    ) -> anyhow::Result<Reply>
    where
        Login: Future<Output = anyhow::Result<RequestBuilder>>,
    {
        let known = self.0.lock().clone().filter(|(_, renewal)| Instant::now() < *renewal);
        if let Some(((token, _), request)) = known.zip(request.try_clone()) {
            let reply = Self::send_with(request, &token).await?;
            if reply.status != StatusCode::UNAUTHORIZED {
                return reply.success();
            }
            self.0.lock().take();
        }
        let token = self.renew(login().await?).await.context("cannot log in")?;
        Self::send_with(request, &token).await?.success()
    }

    async fn send_with(request: RequestBuilder, token: &str) -> anyhow::Result<Reply> {
        let reply = Reply::to(request.bearer_auth(token)).await?;
        Ok(if reply.status.is_success() {
            reply
        } else {
            Reply { text: reply.text.replace(token, "***"), ..reply }
        })
    }

    async fn renew(&self, login: RequestBuilder) -> anyhow::Result<String> {
        let (asked, reply) = (Instant::now(), Reply::to(login).await?);
        let is_refused = matches!(reply.status.as_u16(), 400 | 401 | 403);
        let patient =
            |error: anyhow::Error| Wait { text: error.to_string(), pause: AFTER_REFUSAL }.into();
        let json = reply
            .success()
            .map_err(|error| if is_refused { patient(error) } else { error })?
            .json()?;
        let token = json["access_token"]
            .as_str()
            .filter(|it| !it.is_empty())
            .context("the reply has no token")?;
        let life = &json["expires_in"];
        let life = life
            .as_f64()
            .or_else(|| life.as_str()?.parse().ok())
            .filter(|it| it.is_finite())
            .unwrap_or(300.0);
        *self.0.lock() = Some((
            token.to_owned(),
            asked + Duration::from_secs_f64(life.clamp(0.0, LIFE_LIMIT) * 0.8),
        ));
        Ok(token.to_owned())
    }
}
