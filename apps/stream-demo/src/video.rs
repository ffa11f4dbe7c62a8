//! A video that is split by frame type, so that a busy disk drops the frames that matter least
//! (Reuther 2006, Figure 3.1).
//!
//! Each type has a file and a stream of its own quality. The streams start on the same period, and the
//! player takes each frame from its stream in turn. The frames have the sizes and the order of an
//! MPEG video, and hold a [`Pattern`].

use std::ops::ControlFlow;
use std::time::Duration;

use dropsfs_api::{Demand, Dropsfs, Playback, Result, Stream};
use units::{Bandwidth, Bytes, Direction, Quality};

use crate::load::Load;
use crate::{LoadReport, Pattern, Run, StreamReport};

/// A group of pictures, in the order in which it is decoded. One is played in each period.
const GROUP: &str = "IBBPBBPBBPBB";
const PERIOD: Duration = Duration::from_millis(500);

struct FrameType {
    letter: char,
    size: Bytes,
    quality: &'static str,
    request_size: Bytes,
}

const TYPES: [FrameType; 3] = [
    FrameType {
        letter: 'I',
        size: Bytes(120_000),
        quality: "100%",
        request_size: Bytes::kib(64),
    },
    FrameType {
        letter: 'P',
        size: Bytes(42_000),
        quality: "95%",
        request_size: Bytes::kib(32),
    },
    FrameType {
        letter: 'B',
        size: Bytes(16_000),
        quality: "60%",
        request_size: Bytes::kib(16),
    },
];

#[derive(Clone, Debug)]
pub struct Report {
    pub substreams: Vec<StreamReport>,
    pub frames: u32,
    /// Those that had no gap, and refer to no earlier frame of their group that had one.
    pub decodable: u32,
    pub load: LoadReport,
}

struct Substream {
    frame: &'static FrameType,
    pattern: Pattern,
    playback: Playback,
    report: StreamReport,
}

/// Plays a video of the length of a `run`, which has been [prepared](Run::prepare), against its load.
/// `watch` is called after each group of pictures, and can cut it short.
pub fn play(
    dropsfs: &Dropsfs,
    run: &Run,
    mut watch: impl FnMut() -> ControlFlow<()>,
) -> Result<Report> {
    let groups = run.length.div_duration_f64(PERIOD).ceil() as u64;
    let admit = |frame| Substream::admit(dropsfs, run, frame, groups);
    let mut substreams = TYPES.iter().map(admit).collect::<Result<Vec<_>>>()?;

    let (mut frames, mut decodable) = (0, 0);
    let load = Load::during(dropsfs, &run.source(), run.readers, |load| {
        let streams = substreams
            .iter_mut()
            .map(|it| &mut it.playback as &mut dyn Stream);
        dropsfs_api::start_together(&mut Vec::from_iter(streams))?;
        for _ in (0..groups).take_while(|_| watch().is_continue()) {
            let mut has_reference = true;
            for letter in GROUP.chars() {
                let substream = substreams.iter_mut().find(|it| it.frame.letter == letter);
                let is_whole = substream.expect("each letter has a type").next_frame()?;
                frames += 1;
                decodable += u32::from(is_whole && has_reference);
                has_reference &= is_whole || letter == 'B';
            }
        }
        Ok(load.report())
    })?;

    let close = |Substream {
                     playback, report, ..
                 }| {
        Ok(StreamReport {
            account: playback.close()?,
            ..report
        })
    };
    Ok(Report {
        substreams: substreams.into_iter().map(close).collect::<Result<_>>()?,
        frames,
        decodable,
        load,
    })
}

impl Substream {
    fn admit(dropsfs: &Dropsfs, run: &Run, frame: &'static FrameType, groups: u64) -> Result<Self> {
        let name = format!("{}-frames", frame.letter);
        let (path, per_group) = (
            run.path(&name),
            frame.size * GROUP.matches(frame.letter).count() as u64,
        );
        Pattern::make_file(dropsfs, &path, per_group * groups, |_| {
            ControlFlow::Continue(())
        })?;

        let mut demand = Demand::new(&name, Direction::Read, Bandwidth::of(per_group, PERIOD));
        demand.quality = frame
            .quality
            .parse::<Quality>()
            .expect("the table is valid");
        (demand.period, demand.request_size) = (Some(PERIOD), Some(frame.request_size));
        let playback = dropsfs.play(&path, &demand);
        // A file lives on while it is played.
        dropsfs.remove_file(&path)?;
        let playback = playback?;
        Ok(Self {
            frame,
            pattern: Pattern::of(&path),
            report: StreamReport::new(&name, playback.grant()),
            playback,
        })
    }

    /// Says whether it is whole. A decoder would get the window's data as it is, in one piece.
    fn next_frame(&mut self) -> Result<bool> {
        let window = self.playback.window(self.frame.size.as_usize())?;
        self.report.checked += Bytes::of(window.data);
        self.report.wrong += self.pattern.wrong_in_window(&window);
        let is_whole = window.gaps.is_empty();
        self.playback.advance(self.frame.size.as_usize())?;
        Ok(is_whole)
    }
}
