//! Ends every replica if this process dies without doing so, even by SIGKILL.
//!
//! A shell reads the live process groups from a pipe, and kills them when the pipe closes. Unlike
//! Linux's parent-death signal, that reaches grandchildren, and works on any Unix.

use std::{
    collections::HashSet,
    io::{self, Write},
    os::unix::process::CommandExt,
    process::{Child, Command, Stdio},
};

use parking_lot::Mutex;
use rustix::process::Pid;

const SCRIPT: &str = r#"
trap '' HUP INT TERM
live=' '
while read -r change group; do
    case $change in
        +) live="$live$group " ;;
        -) live="${live%% $group *} ${live#* $group }" ;;
    esac
done
[ "$live" = ' ' ] && exit
for group in $live; do kill -s TERM -- "-$group"; done
sleep 1
for group in $live; do kill -s KILL -- "-$group"; done
"#;

#[derive(Default)]
pub(super) struct Keeper(Mutex<State>);

#[derive(Default)]
struct State {
    shell: Option<Child>,
    groups: HashSet<Pid>,
}

impl Keeper {
    /// Starts the shell, or replaces one that somebody has killed.
    pub(super) fn ensure_running(&self) -> io::Result<()> {
        let mut state = self.0.lock();
        if state.shell.as_mut().is_some_and(|shell| matches!(shell.try_wait(), Ok(None))) {
            return Ok(());
        }
        let mut command = Command::new("/bin/sh");
        command.args(["-c", SCRIPT, "replica-keeper"]).process_group(0).current_dir("/");
        let shell =
            command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        let unstarted = |error| io::Error::other(format!("cannot start /bin/sh: {error}"));
        state.shell = Some(shell.map_err(unstarted)?);
        state.groups.iter().for_each(|group| state.tell('+', *group));
        Ok(())
    }

    pub(super) fn add(&self, group: Pid) {
        let mut state = self.0.lock();
        if state.groups.insert(group) {
            state.tell('+', group);
        }
    }

    pub(super) fn remove(&self, group: Pid) {
        let mut state = self.0.lock();
        if state.groups.remove(&group) {
            state.tell('-', group);
        }
    }
}

impl State {
    fn tell(&self, change: char, group: Pid) {
        if let Some(mut pipe) = self.shell.as_ref().and_then(|shell| shell.stdin.as_ref()) {
            // One write, so that our death cannot leave half of a number in the pipe.
            _ = pipe.write_all(format!("{change} {}\n", group.as_raw_nonzero()).as_bytes());
        }
    }
}
