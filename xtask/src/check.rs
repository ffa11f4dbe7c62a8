//! Everything that a change must pass.

use std::thread;

use crate::shell::{Result, command, run, run_and_read};
use crate::tally::Tally;
use crate::{redox, tools};

const TEST: &str = "cargo test --locked --workspace --no-fail-fast";

/// Installing waits for the network, and many tests wait for a slowed disk. So the one runs beside
/// the build, and the others beside clippy.
pub fn everything(tally: &mut Tally) -> Result {
    run(&mut command("cargo fmt --all --check"))?;
    side_by_side(tools::install_judges, || run(command(TEST).arg("--no-run")))?;
    side_by_side(lint, || test(tally))?;
    redox::test_guest_if_configured(tally)
}

fn test(tally: &mut Tally) -> Result {
    let threads = thread::available_parallelism()?.get().max(4);
    let mut tests = command(TEST);
    // A test that is skipped says so in its output.
    tests.args([
        "--",
        "--show-output",
        "--test-threads",
        &threads.to_string(),
    ]);
    tests.env("PATH", tools::search_path());
    run_and_read(&mut tests, |lines| {
        tally.read(lines, |line| println!("{line}"))
    })
}

fn lint() -> Result {
    let clippy = "cargo clippy --quiet --locked --workspace --all-targets --target-dir target/lint";
    run(command(clippy).args(["--", "-D", "warnings"]))?;
    for_redox(&[])
}

/// Does both to their end, and fails with what either has to say.
fn side_by_side(one: fn() -> Result, other: impl FnOnce() -> Result) -> Result {
    let complaint = |outcome: Result| outcome.err().map(|error| error.to_string());
    let one = thread::spawn(move || complaint(one()));
    let complaints = [
        complaint(other()),
        one.join().map_err(|_| "a check has panicked")?,
    ];
    match complaints.into_iter().flatten().collect::<Vec<_>>() {
        none if none.is_empty() => Ok(()),
        some => Err(some.join("; ").into()),
    }
}

/// Type-checks and lints `packages` for Redox, or all that runs there if none is named.
pub fn for_redox(packages: &[String]) -> Result {
    let mut clippy = tools::cargo_for_redox("clippy")?;
    clippy.args(["--quiet", "--target-dir", "target/check-redox"]);
    if packages.is_empty() {
        clippy.args(["--workspace", "--exclude", "xtask"]);
    }
    clippy.args(packages.iter().flat_map(|package| ["--package", package]));
    run(clippy.args(["--", "-D", "warnings"]))
}
