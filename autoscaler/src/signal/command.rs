//! Any number that a command prints.

use std::sync::Arc;

use anyhow::{bail, ensure};
use async_trait::async_trait;
use tidegate_policy::signal::Reading;

use super::{Report, Source, number};
use crate::{
    config::{Fault, Fields},
    connector::Command,
};

pub(super) fn parse(fields: &mut Fields<'_>) -> Result<Arc<dyn Source>, Fault> {
    fields.shorthand("run");
    fields.allow(&["run", "env", "dir"])?;
    Ok(Arc::new(fields.command("run")?))
}

#[async_trait]
impl Source for Command {
    async fn read(&self) -> anyhow::Result<Report> {
        let mut report = Report::default();
        for line in self.run(str::to_owned).await?.trim_start_matches('\u{feff}').lines() {
            match line.split_whitespace().collect::<Vec<_>>()[..] {
                [] => {}
                [amount] => report.add(number(amount)?),
                ["in-flight", count] => report.in_flight = number(count)?,
                ["passed", total] => report.passed = Some(number(total)?),
                [amount, due_in] if number(amount).is_ok() => {
                    report
                        .readings
                        .push(Reading { amount: number(amount)?, due_in: number(due_in)? });
                }
                _ => bail!("expected a number, but got {line:?}"),
            }
        }
        ensure!(!report.readings.is_empty(), "it has printed no number");
        Ok(report)
    }
}
