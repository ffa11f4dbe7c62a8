//! The models against what Reuther 2006 measured on the real drives.

use std::time::Duration;

use disk_model::{Drive, Estimator, Layout, Model};
use units::{Bytes, Direction, Time};

const DRIVES: [Model; 2] = [Model::Ultrastar36z15, Model::Cheetah36es];
const FILE: Bytes = Bytes::mib(512);

#[test]
fn worst_cases_are_those_of_table_6_1() {
    let worst = DRIVES.map(|model| model.worst_case(Bytes::kib(64)));
    assert_eq!(worst, [30_251, 40_761].map(Duration::from_micros));
}

#[test]
fn fragments_and_gaps_have_the_means_of_table_6_3() {
    // The four files of each pattern, taken together.
    for (layout, fragment, gap) in [
        (Layout::Linear, 985.5, 1.0),
        (Layout::PatternNf, 59.6, 1125.0),
        (Layout::PatternHf, 16.6, 1895.0),
    ] {
        let blocks = layout.blocks(Bytes(1 << 60), Bytes(1), Bytes::ZERO, 1);
        let blocks: Vec<_> = blocks.take(4_000_000).collect();
        let gaps = blocks.windows(2).map(|pair| pair[1].0 - pair[0].0 - 1);
        let fragments = gaps.clone().filter(|gap| *gap > 0).count() as f64;
        let ratios = [
            blocks.len() as f64 / fragments / fragment,
            gaps.sum::<u64>() as f64 / fragments / gap,
        ];
        assert!(
            ratios.iter().all(|ratio| (0.88..1.12).contains(ratio)),
            "{layout}: {ratios:?}"
        );
    }
}

/// Serves each batch by SATF before the next one, and gives the bandwidth in KiB/s.
fn bandwidth(
    model: Model,
    size: Bytes,
    direction: Direction,
    batches: impl Iterator<Item = Vec<Bytes>>,
) -> f64 {
    let (mut drive, mut estimator) = (Drive::new(model, 1), Estimator::new(&model.geometry()));
    let (mut now, mut moved) = (Time::ZERO, Bytes::ZERO);
    for batch in batches {
        let locate = |offset| (offset, estimator.locate(offset, size, direction));
        let mut queue: Vec<_> = batch.into_iter().map(locate).collect();
        while let Some(nearest) =
            (0..queue.len()).min_by_key(|index| estimator.service_time(now, &queue[*index].1))
        {
            let (offset, target) = queue.remove(nearest);
            let finished = now + drive.serve(now, offset, size, direction);
            estimator.completed(&target, now, finished);
            (now, moved) = (finished, moved + size);
        }
    }
    moved.0 as f64 / 1024.0 / (now - Time::ZERO).as_secs_f64()
}

/// Prints each figure beside the published one, and gives the relative errors.
fn errors(rows: impl Iterator<Item = (String, f64, f64)>) -> Vec<f64> {
    rows.map(|(what, ours, published)| {
        let error = ours / published - 1.0;
        println!(
            "{what:<48} {ours:6.0} {published:6.0} {:+5.1} %",
            error * 100.0
        );
        error
    })
    .collect()
}

/// Strict priorities at full load: each second, the streams' requests are served stream by stream.
#[test]
fn bandwidths_under_strict_priorities_are_near_table_6_9() {
    let table = [
        (Layout::Linear, 8, [40559, 42365]),
        (Layout::PatternNf, 8, [33125, 35633]),
        (Layout::PatternHf, 8, [28908, 31101]),
        (Layout::Random, 8, [13095, 9085]),
        (Layout::Linear, 16, [37435, 38885]),
        (Layout::PatternNf, 16, [30681, 31890]),
        (Layout::PatternHf, 16, [27582, 28413]),
        (Layout::Random, 16, [11823, 8183]),
        (Layout::Linear, 32, [32388, 33355]),
        (Layout::PatternNf, 32, [26640, 26885]),
        (Layout::PatternHf, 32, [24461, 23521]),
        (Layout::Random, 32, [10799, 7418]),
    ];
    let row = |model: Model, layout: Layout, streams: u64, published: u64| {
        let size = Bytes::kib(64);
        let requests = (published / 64).div_ceil(streams) as usize;
        let file = |index| layout.blocks(model.capacity(), size, FILE * index, index);
        let mut files: Vec<_> = (0..streams).map(file).collect();
        let batches = (0..streams as usize * 300).map(|turn| {
            files[turn % streams as usize]
                .by_ref()
                .take(requests)
                .collect()
        });
        let ours = bandwidth(model, size, Direction::Read, batches);
        (
            format!("{model}, {layout}, {streams} streams"),
            ours,
            published as f64,
        )
    };
    let rows = (0..2).flat_map(|drive| {
        table.map(|(layout, streams, published)| {
            row(DRIVES[drive], layout, streams, published[drive])
        })
    });
    assert!(errors(rows).iter().all(|error| error.abs() <= 0.15));
}

/// The errors against rows of Table 6.10: TIOTEST on one file, with `depth` requests at a time.
fn against_table_6_10(
    direction: Direction,
    depth: usize,
    table: [(Layout, u64, [u32; 2]); 4],
) -> Vec<f64> {
    let rows = (0..2).flat_map(|drive| {
        table.map(|(layout, kib, published)| {
            let (model, size) = (DRIVES[drive], Bytes::kib(kib));
            let mut file = layout.blocks(FILE, size, Bytes::ZERO, 1);
            let batches = (0..8_192 / depth).map(|_| file.by_ref().take(depth).collect());
            let ours = bandwidth(model, size, direction, batches);
            (
                format!("{model}, {layout} {direction}, {size}"),
                ours,
                f64::from(published[drive]),
            )
        })
    });
    errors(rows)
}

#[test]
fn read_bandwidths_are_near_table_6_10() {
    let table = [
        (Layout::Linear, 4, [45437, 50233]),
        (Layout::Linear, 64, [46464, 50652]),
        (Layout::Random, 4, [1135, 765]),
        (Layout::Random, 64, [12059, 9307]),
    ];
    let errors = against_table_6_10(Direction::Read, 1, table);
    assert!(errors.iter().all(|error| error.abs() <= 0.15));
}

/// TIOTEST wrote through Linux's page cache, which sorts and merges. Our drives put each request on
/// the platter as it is, so they may be much slower, but they must not be faster.
#[test]
fn write_bandwidths_do_not_flatter_table_6_10() {
    let table = [
        (Layout::Linear, 4, [43121, 44033]),
        (Layout::Linear, 64, [43071, 44416]),
        (Layout::Random, 4, [2763, 2217]),
        (Layout::Random, 64, [19179, 14223]),
    ];
    let errors = against_table_6_10(Direction::Write, 128, table);
    assert!(errors.iter().all(|error| *error <= 0.15));
}
