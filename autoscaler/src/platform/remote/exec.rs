//! A pair of the operator's commands that read and set a count.

use std::sync::Arc;

use anyhow::bail;
use async_trait::async_trait;

use super::{Count, Operation, Remote};
use crate::{
    config::{Fault, Fields},
    connector::Command,
};

const COUNT: &str = "{count}";

struct Exec {
    get: Command,
    set: Command,
}

pub(super) fn parse(fields: &mut Fields<'_>) -> Result<Arc<dyn Remote>, Fault> {
    fields.allow(&["get", "set", "env", "dir"])?;
    let (get, set) = (fields.command("get")?, fields.command("set")?);
    if !set
        .0
        .command
        .iter()
        .chain(set.0.env.iter().map(|(_, value)| value))
        .any(|word| word.contains(COUNT))
    {
        return Err(
            fields.refusal("set", format!("`set` needs {COUNT} in an argument, or in `env`"))
        );
    }
    Ok(Arc::new(Exec { get, set }))
}

#[async_trait]
impl Remote for Exec {
    async fn read(&self) -> anyhow::Result<Count> {
        let output = self.get.run(str::to_owned).await?;
        match output.split_whitespace().map(str::parse).collect::<Vec<_>>()[..] {
            [Ok(asked)] => Ok(Count { asked, running: asked, most: None }),
            [Ok(asked), Ok(running)] => Ok(Count { asked, running, most: None }),
            _ => bail!("expected `get` to print a count, but got {:?}", output.trim()),
        }
    }

    async fn set(&self, count: u32) -> anyhow::Result<Option<Operation>> {
        self.set.run(|word| word.replace(COUNT, &count.to_string())).await.map(|_| None)
    }
}
