//! `drops experiments`.

use std::path::{Path, PathBuf};

use experiments::{EXPERIMENTS, Experiment, Page};
use indicatif::{ProgressBar, ProgressStyle};

use crate::failure::{Failure, Outcome};

const PAGE: &str = "thesis.md";
const PLOTS: &str = "thesis";

#[derive(clap::Args)]
pub struct Arguments {
    /// Only these, such as table-6.9 or figure-6.14 [default: all]
    #[arg(value_parser = by_name)]
    names: Vec<&'static Experiment>,
    /// Write thesis.md and a folder of plots here, instead of printing the tables
    #[arg(long, value_name = "FOLDER")]
    out: Option<PathBuf>,
}

fn by_name(name: &str) -> Result<&'static Experiment, String> {
    let found = EXPERIMENTS
        .iter()
        .find(|it| it.names.contains(&&*name.to_lowercase()));
    found.ok_or_else(|| {
        let names: Vec<_> = EXPERIMENTS
            .iter()
            .flat_map(|it| it.names)
            .copied()
            .collect();
        format!("use one of {}", names.join(", "))
    })
}

impl Arguments {
    pub fn run(self) -> Outcome {
        // A folder that cannot be made should not cost the wait.
        if let Some(plots) = self.out.as_ref().map(|folder| folder.join(PLOTS)) {
            std::fs::create_dir_all(&plots).map_err(|error| cannot_write(&plots, &error))?;
        }
        let is_wanted = |it: &&Experiment| {
            self.names.is_empty() || self.names.iter().any(|named| named.title == it.title)
        };
        let wanted: Vec<_> = EXPERIMENTS.iter().filter(is_wanted).collect();
        let style = ProgressStyle::with_template("{bar:20} {pos}/{len} {wide_msg}")?;
        let progress = ProgressBar::new(wanted.len() as u64).with_style(style);
        let mut page = Page::default();
        for experiment in progress.wrap_iter(wanted.into_iter()) {
            progress.set_message(experiment.title);
            page.0.push((experiment.title, (experiment.run)()));
        }
        progress.finish_and_clear();

        let Some(folder) = self.out else {
            print!("{}", page.markdown(None));
            return Ok(());
        };
        for (name, svg) in page.0.iter().flat_map(|(_, findings)| &findings.plots) {
            write(&folder.join(PLOTS).join(format!("{name}.svg")), svg)?;
        }
        write(&folder.join(PAGE), &page.markdown(Some(PLOTS)))?;
        println!("Wrote {}.", folder.join(PAGE).display());
        Ok(())
    }
}

fn write(path: &Path, text: &str) -> Outcome {
    std::fs::write(path, text).map_err(|error| cannot_write(path, &error))
}

fn cannot_write(path: &Path, error: &std::io::Error) -> Failure {
    Failure::failed(format!("cannot write {}: {error}", path.display()))
}
