//! Any file, taken for each kind that users write, loads or gives an error. A profile that loads
//! can be saved and loaded again.

#![no_main]

use std::sync::LazyLock;

use tempfile::TempDir;

static FOLDER: LazyLock<TempDir> = LazyLock::new(|| TempDir::new().unwrap());

/// Whether a path in `text` could lead out of its folder. The slash of `MiB/s` cannot.
fn may_name_other_files(text: &str) -> bool {
    let is_per_second = |rest: &str| rest.starts_with("s\"");
    let loads_files = text.contains("profile") || text.contains("samples");
    text.contains('\\') || (loads_files && !text.split('/').skip(1).all(is_per_second))
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let path = &FOLDER.path().join("input");
    std::fs::write(path, bytes).unwrap();
    if config::read_text(path).is_ok_and(|text| !may_name_other_files(&text)) {
        _ = config::Workload::load(path);
        _ = config::System::load(path);
    }
    _ = config::load_samples(path);
    _ = config::load_frames(path);
    if let Ok(profile) = config::load_profile(path) {
        std::fs::write(path, config::profile_text(&profile)).unwrap();
        config::load_profile(path).unwrap();
    }
});
