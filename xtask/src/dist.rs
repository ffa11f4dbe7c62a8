//! The release archive for Linux. It is laid out like `/usr/local`.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::shell::{Result, command, output, root, run};

/// What `drops` prints for these arguments goes into these files.
const GENERATED: &[(&str, &str)] = &[
    ("manual", "share/man/man1/drops.1"),
    (
        "completions bash",
        "share/bash-completion/completions/drops",
    ),
    ("completions zsh", "share/zsh/site-functions/_drops"),
    (
        "completions fish",
        "share/fish/vendor_completions.d/drops.fish",
    ),
];

const COPIED: &[(&str, &str)] = &[
    ("xtask/dist/drops.service", "lib/systemd/system"),
    ("README.md", "share/doc/drops"),
    ("LICENSE", "share/doc/drops"),
    ("docs", "share/doc/drops"),
    ("examples", "share/doc/drops"),
];

pub fn pack() -> Result {
    let name = format!(
        "drops-{}-{}-linux",
        env!("CARGO_PKG_VERSION"),
        std::env::consts::ARCH
    );
    let dist = root().join("target/dist");
    let tree = dist.join(&name);
    if tree.exists() {
        fs::remove_dir_all(&tree)?;
    }

    let install = "cargo install --locked --no-track --path apps/drops --target-dir target --root";
    run(command(install).arg(&tree))?;
    for (arguments, file) in GENERATED {
        let text = output(Command::new(tree.join("bin/drops")).args(arguments.split(' ')));
        let text = text.ok_or_else(|| format!("`drops {arguments}` failed"))?;
        fs::create_dir_all(tree.join(Path::new(file).parent().unwrap_or(&tree)))?;
        fs::write(tree.join(file), text + "\n")?;
    }
    for (source, folder) in COPIED {
        fs::create_dir_all(tree.join(folder))?;
        run(command("cp -R").arg(source).arg(tree.join(folder)))?;
    }

    let archive = format!("{name}.tar.gz");
    let mut tar = command("tar --owner=0 --group=0 --sort=name -czf");
    run(tar.args([&archive, &name]).current_dir(&dist))?;
    println!("{}", dist.join(archive).display());
    Ok(())
}
