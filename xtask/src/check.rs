//! Everything that a change must pass.

use crate::shell::{Result, command, run};
use crate::{redox, tools};

pub fn everything() -> Result {
    tools::install_judges()?;
    run(&mut command("cargo fmt --all --check"))?;
    run(&mut command(
        "cargo clippy --locked --workspace --all-targets -- -D warnings",
    ))?;
    for_redox(&[])?;
    // A test that is skipped says so, which it cannot while its output is captured.
    let mut tests = command("cargo test --locked --workspace --no-fail-fast -- --nocapture");
    run(tests.env("PATH", tools::search_path()))?;
    redox::test_guest_if_configured()
}

/// Type-checks and lints `packages` for Redox, or all that runs there if none is named.
pub fn for_redox(packages: &[String]) -> Result {
    let mut clippy = tools::cargo_for_redox("clippy")?;
    clippy.args(["--target-dir", "target/check-redox"]);
    if packages.is_empty() {
        clippy.args(["--workspace", "--exclude", "xtask"]);
    }
    clippy.args(packages.iter().flat_map(|package| ["--package", package]));
    run(clippy.args(["--", "-D", "warnings"]))
}
