//! `surety manual`.

use std::path::PathBuf;

use clap::CommandFactory;
use clap_complete::Shell;
use serde_json::json;

use crate::console::Console;
use crate::failure::{Exit, Failure, Outcome};

const COMPLETIONS: [(Shell, &str); 3] = [
    (Shell::Bash, "bash-completion/completions/surety"),
    (Shell::Zsh, "zsh/vendor-completions/_surety"),
    (Shell::Fish, "fish/vendor_completions.d/surety.fish"),
];

#[derive(clap::Args)]
pub struct Manual {
    /// The folder for shared files, such as ~/.local/share
    dir: PathBuf,
}

impl Manual {
    pub fn run(self, console: &mut Console) -> Outcome {
        let mut command = crate::Arguments::command().disable_help_subcommand(true);
        let shown = self.dir.display();
        let mut write = || {
            std::fs::create_dir_all(self.dir.join("man/man1"))?;
            clap_mangen::generate_to(command.clone(), self.dir.join("man/man1"))?;
            for (shell, name) in COMPLETIONS {
                let path = self.dir.join(name);
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut command, "surety", &mut script);
                std::fs::create_dir_all(path.with_file_name(""))?;
                std::fs::write(path, script)?;
            }
            Ok(())
        };
        write().map_err(|error: std::io::Error| {
            Failure::new(Exit::Failed, format!("cannot write under {shown}: {error}; name another folder"))
        })?;
        console.fields(json!({ "dir": shown.to_string() }));
        console
            .line(format!("wrote man pages, and completions for bash, zsh and fish, under {shown}"))
            .map(|()| Exit::Done)
    }
}
