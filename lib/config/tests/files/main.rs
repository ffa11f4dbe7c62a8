mod exports;
mod figures;
mod mounts;
mod profiles;
mod systems;
mod workloads;

use std::fmt::Debug;
use std::path::{Path, PathBuf};

type Loader<T> = fn(&Path) -> config::Result<T>;

/// Loads `content` as the file `input`. Beside it is `times.txt`, whose longest time is 12.5 ms.
fn load<T>(loader: Loader<T>, content: impl AsRef<[u8]>) -> Result<T, String> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("times.txt"), "1.5\n12.5\n").unwrap();
    std::fs::write(folder.path().join("input"), content).unwrap();
    loader(&folder.path().join("input")).map_err(|error| error.to_string())
}

#[track_caller]
fn assert_refused<T: Debug>(loader: Loader<T>, content: &str, line: usize, advice: &str) {
    let error = load(loader, content).expect_err(content);
    assert!(error.contains(&format!("input, line {line}: ")), "{error}");
    assert!(error.contains(advice), "{error}");
}

/// The same text as editors and spreadsheets save it must load as the same thing.
#[track_caller]
fn assert_any_editor_will_do<T: Debug + PartialEq>(loader: Loader<T>, text: &str) {
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let marked = format!("\u{feff}{text}");
    let saved: [Vec<u8>; 8] = [
        marked.clone().into(),
        utf16(&marked.replace('\n', "\r\n"), u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
        text.replace('\n', "\r").into(),
        text.replace('\n', " \n\n").into(),
        text.replace(' ', "\u{a0}").into(),
        [b"Messung f\xfcr Montag\n", text.as_bytes()].concat(),
    ];
    let clean = load(loader, text).unwrap();
    for (index, bytes) in saved.iter().enumerate() {
        assert_eq!(load(loader, bytes).as_ref(), Ok(&clean), "form {index}");
    }
}

/// Damages `text` at random, many times over. `check` gets whatever still loads.
fn mangle<T>(loader: Loader<T>, text: &str, check: impl Fn(T)) {
    const PIECES: [&str; 14] = [
        "0",
        "-1",
        "1e308",
        "nan",
        "99999999999999999999",
        "\n",
        "\"",
        "[",
        "]",
        "=",
        ",",
        "é",
        "#",
        "",
    ];
    let mut random = fastrand::Rng::with_seed(5);
    for _ in 0..1_000 {
        let mut bytes = text.as_bytes().to_vec();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..bytes.len());
            let end = (at + random.usize(..4)).min(bytes.len());
            bytes.splice(at..end, PIECES[random.usize(..PIECES.len())].bytes());
        }
        match load(loader, bytes) {
            Ok(loaded) => check(loaded),
            Err(error) => assert!(
                error.contains("input") || error.contains("cannot read"),
                "{error}"
            ),
        }
    }
}

/// The folder with other people's measurements of real drives.
fn drives() -> Option<PathBuf> {
    let folder = std::env::var_os("DROPS_DRIVES").map(PathBuf::from);
    if folder.is_none() {
        println!("SKIPPED: DROPS_DRIVES is not set");
    }
    folder
}
