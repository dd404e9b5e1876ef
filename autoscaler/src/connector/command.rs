//! Runs an operator's command, without a shell, and takes its output.

use std::process::Stdio;

use anyhow::{Context, bail, ensure};
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::config::Program;

const OUTPUT_SIZE: u64 = 1 << 20;

pub(crate) struct Command(pub(crate) Program);

/// Ends the command and whatever it has started, when its time is up.
struct Doomed(Option<Pid>);

impl Command {
    /// `fill` is applied to each argument and variable.
    pub(crate) async fn run(&self, fill: impl Fn(&str) -> String) -> anyhow::Result<String> {
        let (program, name) = (&self.0, self.0.command.first().map_or("", String::as_str));
        let mut command =
            tokio::process::Command::new(program.locate().map_err(anyhow::Error::msg)?);
        command
            .args(program.command.iter().skip(1).map(|word| fill(word)))
            .envs(program.env.iter().map(|(name, value)| (name, fill(value))));
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let child = command.current_dir(&program.folder).process_group(0).spawn();
        let mut child = child.with_context(|| format!("cannot run {name}"))?;

        let mut doomed = Doomed(child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)));
        let (output, errors) =
            tokio::try_join!(read(child.stdout.take()), read(child.stderr.take()))?;
        let status = child.wait().await?;
        doomed.0 = None;
        match errors.lines().rfind(|line| !line.trim().is_empty()) {
            _ if status.success() => Ok(output),
            Some(last_words) => bail!("{name} has failed ({status}): {last_words}"),
            None => bail!("{name} has failed ({status})"),
        }
    }
}

impl Drop for Doomed {
    fn drop(&mut self) {
        self.0.inspect(|group| _ = kill_process_group(*group, Signal::KILL));
    }
}

async fn read(pipe: Option<impl AsyncRead + Unpin>) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    let size = pipe.context("no pipe")?.take(OUTPUT_SIZE + 1).read_to_end(&mut bytes).await?;
    ensure!(size as u64 <= OUTPUT_SIZE, "it prints more than {} MiB", OUTPUT_SIZE >> 20);
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}
