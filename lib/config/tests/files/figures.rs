//! Samples and frame sizes.

use std::time::Duration;

use config::{load_frames, load_samples};
use units::{Bytes, milliseconds};

use crate::{assert_any_editor_will_do, assert_refused, drives, load, mangle};

const LIST: &str = "0.75\n1.250\n12\n";
const FIO_LOG: &str = "1, 750000, 0, 4096, 0\n2, 1250000, 1, 4096, 0\n3, 9000, 2, 4096, 0\n14, 12000000, 0, 4096, 0\n";
const DISKSIM: &str =
    "R Hit 19 4 750.000 5.0\nW Miss  7  4  1250.00000 2.0\nR Hit 3 8 12000.0 1.0\n";
const FIO_2_JSON: &str = r#"fio: a warning
{"jobs": [{"write": {"total_ios": 9, "slat": {"mean": 0}, "lat": {"min": 1000, "max": 9000},
  "clat": {"percentile": {"50.000000": 2000, "0.00": 0, "0.00": 0}}}}]}"#;

#[test]
fn each_way_to_write_three_times_gives_the_same_three() {
    let expected = [750, 1_250, 12_000].map(Duration::from_micros).to_vec();
    for text in [
        LIST,
        FIO_LOG,
        DISKSIM,
        "Disk 2, Monday\ntime;\n\"0,75\";\n;\n1,250;\n12;\n",
        "7200 rpm drive\n7.5e-1 # fast\n1250 us\n12ms",
        "latency (µs)\n750\n1250\n12000\n",
        "Latency in microseconds\n750\n1250\n12000\n",
        "latency （us）\n-\n750\n1250\n12000\n",
        "time nsec\n750e3\n1250e3\n12e6\n",
        "# latency [us]\n750\n1250\n12000\n",
        "time_s\n# Monday\n0.00075\n0.00125\n0.012\n",
        "Test day\n# requests/s\n0.75\n1.25\n12\n",
        "Measured for 60 seconds\n0.75\n1.25\n12\n",
    ] {
        assert_eq!(load(load_samples, text).as_ref(), Ok(&expected), "{text}");
        assert_any_editor_will_do(load_samples, text);
    }
    let dated = format!("Exported 2024-03-01 10:22\n{LIST}");
    assert_eq!(load(load_samples, dated), Ok(expected));
}

#[test]
fn a_doubtful_time_is_refused_with_its_line() {
    for (text, line, advice) in [
        ("1.5\n1,250\n", 2, "write 1250 or 1.250"),
        ("request,ms\n1,12\n2,7\n", 1, "several columns"),
        ("time\nn/a\n1.5\n", 2, "one time"),
        ("time\nabout 1.2\n1.5\n", 2, "one time"),
        ("1.5\n#DIV/0!\n", 2, "one time"),
        ("NaN\n1.5\n", 1, "not finite"),
        ("-1\n1.5\n", 1, "negative"),
        ("1.5\n\n0\n", 3, "no disk takes 0 s"),
        ("1.5\n1e9\n", 2, "check the unit"),
        ("1.5\nslow\n", 2, "one time, in milliseconds"),
        ("500, 13000000, 0, 0\n", 1, "log_avg_msec"),
        ("1, 750000, 0, 4096\n2, 75\n", 2, "fio log"),
        ("R Hit 19 4 750.0 5.0\nR Hit 19\n", 2, "DiskSim"),
        ("\n{\"jobs\":\n[", 3, "cut short"),
    ] {
        assert_refused(load_samples, text, line, advice);
    }
    let fio_2 = load(
        load_samples,
        "8, 8000, 0, 4096\n17, 9000, 0, 4096\n30, 13000, 0, 4096\n",
    );
    assert!(fio_2.unwrap_err().contains("microseconds (fio 2)"));
    assert!(
        load(load_samples, "title\n")
            .unwrap_err()
            .contains("no service times")
    );
}

#[test]
fn percentiles_become_times_with_their_distribution() {
    let mut times = load(load_samples, FIO_2_JSON).unwrap();
    assert!(!times.is_sorted());
    times.sort();
    let at = |share: f64| milliseconds(times[((times.len() - 1) as f64 * share) as usize]);
    let found = [0.0, 0.5, 0.75, 1.0].map(|share| (at(share) * 100.0).round() / 100.0);
    assert_eq!(found, [1.0, 2.0, 5.5, 9.0]);
}

#[test]
fn real_measurements_keep_their_means_and_maxima() {
    let Some(drives) = drives() else { return };
    for (file, longest) in [
        ("atlas10k", 16.148),
        ("cheetah9LP", 19.11),
        ("ibm18es", 23.98),
    ] {
        let times = load_samples(&drives.join(format!("{file}.trace"))).unwrap();
        assert_eq!(times.len(), 10_000);
        assert_eq!(times.into_iter().max().map(milliseconds), Some(longest));
    }
    // fio's own mean, which the percentiles do not hold.
    let times = load_samples(&drives.join("samsung-f1-randread.fio.json")).unwrap();
    let mean = milliseconds(times.iter().sum()) / times.len() as f64;
    assert!((mean / 13.852 - 1.0).abs() < 0.005, "{mean}");
    assert_eq!(times.iter().max(), Some(&Duration::from_nanos(24_770_893)));
}

#[test]
fn frame_sizes_may_mark_their_thousands_but_have_no_fractions() {
    let expected = [120_500, 0, 1_234_567, 2_048].map(Bytes).to_vec();
    for text in [
        "120500\n0\n1234567\n2048\n",
        "size\n120,500,\n0,\n1.234.567\n2 KiB\n",
        "1.205e5\n0.0\n1 234 567\n2048,0\n",
    ] {
        assert_eq!(load(load_frames, text).as_ref(), Ok(&expected), "{text}");
        assert_any_editor_will_do(load_frames, text);
    }
    assert_refused(load_frames, "10\n12.5\n", 2, "fraction of a byte");
    assert_refused(load_frames, "10\nN/A\n", 2, "size in bytes");
    assert!(load(load_frames, "0\n").unwrap_err().contains("no frames"));
}

#[test]
fn a_heading_gives_frame_sizes_their_unit() {
    let expected = [122_880, 1_536, 100].map(Bytes).to_vec();
    assert_eq!(
        load(load_frames, "size (KiB)\n120\n1,5\n100 B\n"),
        Ok(expected)
    );
    assert_refused(load_frames, "size in kB\n1,500\n", 2, "1500 or 1.500");
    assert_refused(load_frames, "\nsize_bits\n800\n", 2, "in bytes");
}

#[test]
fn damage_never_panics_or_gives_an_empty_list() {
    for text in [&LIST.repeat(2), FIO_LOG, DISKSIM, FIO_2_JSON] {
        mangle(load_samples, text, |times| {
            assert!(times.iter().min() > Some(&Duration::ZERO))
        });
    }
    mangle(load_frames, "size\n120,500\n17\n2 KiB\n", |frames| {
        assert!(!frames.is_empty())
    });
}
