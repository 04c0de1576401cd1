use std::io::{self, Write};

use anyhow::Result;
use clap::{Args, Command};
use clap_complete::Shell;

/// Print a completion script for a shell
#[derive(Args)]
pub struct CompletionsCommand {
    /// The shell to complete for
    shell: Shell,
}

impl CompletionsCommand {
    /// Prints the shell's completion script for `command`, which is clap's description of the whole
    /// program.
    pub fn run(self, mut command: Command) -> Result<()> {
        // clap_complete panics if it cannot write, as on a closed pipe.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut command, "lacecast", &mut script);
        Ok(io::stdout().write_all(&script)?)
    }
}
