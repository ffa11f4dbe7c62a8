//! Any file, taken for each kind that users write, loads or gives an error that is safe to
//! print. A profile that loads is the same when it is saved and loaded again.

#![no_main]

use std::sync::LazyLock;

use tempfile::TempDir;

/// In memory. On ext4, writing a file anew waits for the disk, which takes ten times the parsing.
static FOLDER: LazyLock<TempDir> =
    LazyLock::new(|| (TempDir::new_in("/dev/shm").or_else(|_| TempDir::new())).unwrap());

/// Whether a path in `text` could lead out of its folder. The slash of `MiB/s` cannot.
fn may_name_other_files(text: &str) -> bool {
    let is_per_second = |rest: &str| rest.starts_with("s\"");
    let loads_files = text.contains("profile") || text.contains("samples");
    text.contains('\\') || (loads_files && !text.split('/').skip(1).all(is_per_second))
}

fn check<T>(loaded: config::Result<T>) -> Option<T> {
    if let Err(error) = &loaded {
        assert!(!error.to_string().contains(char::is_control), "{error:?}");
    }
    loaded.ok()
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let path = &FOLDER.path().join("input");
    std::fs::write(path, bytes).unwrap();
    if config::read_text(path).is_ok_and(|text| !may_name_other_files(&text)) {
        check(config::Workload::load(path));
        check(config::System::load(path));
    }
    check(config::load_samples(path));
    check(config::load_frames(path));
    if let Some(profile) = check(config::load_profile(path)) {
        std::fs::write(path, config::profile_text(&profile)).unwrap();
        assert_eq!(config::load_profile(path), Ok(profile));
    }
});
