//! What `drops` tells shells and `man` of itself.

use std::process::Stdio;

use crate::rig::Rig;

#[test]
fn the_manual_has_every_command_that_the_help_lists() {
    let rig = Rig::default();
    let (help, manual) = (rig.ok("--help"), rig.ok("manual"));
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let commands: Vec<_> = listed
        .map_while(|line| line.split_whitespace().next())
        .collect();
    assert!(commands.contains(&"up") && manual.contains("\\-\\-json"));
    for command in commands.into_iter().filter(|&command| command != "help") {
        assert!(manual.contains(&format!(".SS {command}\n")), "{command}");
    }
}

#[test]
fn bash_completes_a_command_with_the_script() {
    let rig = Rig::default();
    rig.write("drops.bash", rig.ok("completions bash"));
    let script = ". ./drops.bash; COMP_WORDS=(drops sim); COMP_CWORD=1; \
                  _drops drops sim drops; echo ${COMPREPLY[@]}";
    let output = rig.command("bash", "-c").arg(script).output().unwrap();
    assert_eq!(output.stdout, b"simulate\n");
}

#[test]
fn a_closed_pipe_ends_a_command_without_a_word() {
    let rig = Rig::default();
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let output = rig
        .drops("manual")
        .stdout(writer)
        .stderr(Stdio::piped())
        .output()
        .unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stderr), "");
}
