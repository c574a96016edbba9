//! Thaws the application if this process dies or hangs while it is frozen.
//!
//! The watchdog is a shell, so that neither `pkill lastset` nor a kill of our process group takes it along. It reads a
//! pipe that we hold open, and acts when that closes or the time is up. Each snapshot command first writes its own
//! process id to the pipe, so that the watchdog can end it: a freeze that is still on its way would undo the thaw.

use std::io::{PipeWriter, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process_group};
use tracing::debug;

use crate::error::{IoContext, Result};
use crate::hook::Hook;

/// How long after the limit the watchdog acts. While this process lives, it thaws at the limit itself.
const HEAD_START: Duration = Duration::from_secs(2);

/// The script gets its inputs in variables, so that its command line does not have the name of this program.
const SCRIPT: &str = r#"
trap '' HUP INT QUIT TERM PIPE
trap : USR1
(sleep "$WATCH_SECONDS" && kill -USR1 $$) </dev/null >/dev/null 2>&1 &
running=
while read -r line; do running=$line; done
trap '' USR1
[ -z "$running" ] || kill -KILL "-$running" 2>/dev/null
trap - HUP INT QUIT TERM PIPE
kill -KILL $! 2>/dev/null
/bin/sh -c "$WATCH_THAW" </dev/null && : >"$WATCH_DONE"
"#;

/// A running watchdog. Dropping it kills the watchdog without a thaw.
pub struct Watchdog {
    child: Child,
    pipe: PipeWriter,
}

impl Watchdog {
    /// The watchdog runs `thaw` once `thaw.limit` has passed. If that succeeds, it creates the file `done`.
    pub fn start(thaw: &Hook, done: &Path) -> Result<Self> {
        let name = Path::new("the snapshot's watchdog");
        let (input, pipe) = std::io::pipe().or_cannot("start", name)?;
        let mut command = Command::new("/bin/sh");
        command.arg("-c").arg(SCRIPT).current_dir(thaw.folder).process_group(0).envs(thaw.variables());
        command.env("WATCH_SECONDS", (thaw.limit + HEAD_START).as_secs().to_string());
        command.env("WATCH_THAW", thaw.command).env("WATCH_DONE", done);
        // Whoever read our output may be gone with us, and the thaw must not die of a closed pipe.
        let child =
            command.stdin(input).stdout(Stdio::null()).stderr(Stdio::null()).spawn().or_cannot("start", name)?;
        debug!(process = child.id(), "started the snapshot's watchdog");
        Ok(Self { child, pipe })
    }

    /// The pipe that a snapshot command writes its process id to.
    pub fn pipe(&self) -> Option<PipeWriter> {
        self.pipe.try_clone().ok()
    }

    /// Tells the watchdog not to kill the last command's processes. Ending what that left running is up to the thaw.
    pub fn command_has_ended(&self) {
        // If the watchdog has acted already, there is nobody to tell.
        let _ = (&self.pipe).write_all(b"\n");
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        // The watchdog may have ended by itself.
        let _ = kill_process_group(Pid::from_child(&self.child), Signal::KILL);
        let _ = self.child.wait();
    }
}
