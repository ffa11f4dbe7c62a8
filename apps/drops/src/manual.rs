//! Commands that describe `drops` to shells and to `man`.

use std::io::{self, Write};

use clap::CommandFactory;
use clap_mangen::Man;

use crate::failure::Outcome;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print the completion script for a shell
    Completions { shell: clap_complete::Shell },
    /// Print the manual page. To read it: drops manual | man -l -
    Manual,
}

impl Command {
    pub fn run(self) -> Outcome {
        let (mut drops, output) = (crate::Command::command(), &mut io::stdout().lock());
        match self {
            Self::Completions { shell } => {
                clap_complete::generate(shell, &mut drops, "drops", output)
            }
            Self::Manual => write_manual(drops, output)?,
        }
        Ok(())
    }
}

/// One page, with a subsection for each command.
fn write_manual(drops: clap::Command, output: &mut dyn Write) -> io::Result<()> {
    let mut drops = drops.disable_help_subcommand(true);
    drops.build();
    let page = Man::new(drops.clone());
    page.render_title(output)?;
    page.render_name_section(output)?;
    page.render_synopsis_section(output)?;
    writeln!(output, ".SH COMMANDS")?;
    for command in drops
        .get_subcommands()
        .filter(|command| !command.is_hide_set())
    {
        let (page, mut text) = (Man::new(command.clone()), Vec::new());
        page.render_synopsis_section(&mut text)?;
        page.render_description_section(&mut text)?;
        page.render_options_section(&mut text)?;
        writeln!(output, ".SS {}", command.get_name())?;
        for line in String::from_utf8_lossy(&text).lines() {
            writeln!(
                output,
                "{}",
                if line.starts_with(".SH") { ".PP" } else { line }
            )?;
        }
    }
    writeln!(
        output,
        ".SH NOTES\n{}",
        crate::NOTES.replace('\n', "\n.PP\n")
    )
}
