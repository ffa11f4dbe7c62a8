//! The policy on virtual time, against a disk that has room for so many streams.

use super::*;

const THRESHOLD: Bytes = Bytes::kib(512);
/// The one program that has ended.
const ENDED: u32 = 99;

struct Rig {
    policy: Policy<u32>,
    now: Time,
    room: usize,
    admissions: u32,
    openings: u64,
}

impl Rig {
    fn with_room_for(room: usize) -> Self {
        Self {
            policy: Policy::new(|program| program == ENDED),
            now: Time::ZERO,
            room,
            admissions: 0,
            openings: 0,
        }
    }

    fn open(&mut self, program: u32, direction: Direction, path: &str) -> Applicant {
        self.openings += 1;
        Applicant {
            opening: self.openings,
            direction,
            rule: Some(0),
            threshold: match direction {
                Direction::Read => THRESHOLD,
                Direction::Write => Bytes::ZERO,
            },
            user: 1000,
            program,
            path: path.into(),
            fails_if_refused: false,
            is_returning: false,
        }
    }

    fn record(&mut self, program: u32, path: &str) -> (Applicant, Option<u32>) {
        let file = self.open(program, Direction::Write, path);
        let buffer = self.buffer(&file, Bytes::ZERO);
        (file, buffer)
    }

    fn buffer(&mut self, file: &Applicant, run: Bytes) -> Option<u32> {
        self.policy.expire(self.now);
        match self.policy.decide(self.now, file, run) {
            Decision::Use(buffer) => return Some(buffer),
            Decision::TooShort | Decision::Refused => return None,
            Decision::Admit => self.admissions += 1,
        }
        if self.policy.assignments.len() == self.room {
            self.policy.refuse(self.now, file, "no room".into());
            return None;
        }
        self.policy.assign(self.now, file, self.admissions);
        Some(self.admissions)
    }

    /// Each of `files` is busy for so many seconds.
    fn stream(&mut self, files: &[&Applicant], seconds: u64) {
        for _ in 0..seconds * 10 {
            self.pass(100);
            files
                .iter()
                .for_each(|file| _ = self.buffer(file, THRESHOLD));
        }
    }

    fn close(&mut self, file: &Applicant) {
        self.policy.closing(file.opening);
        self.policy.close(self.now, file.opening);
    }

    /// Says how many buffers are left after so many milliseconds.
    fn pass(&mut self, milliseconds: u64) -> usize {
        self.now += Duration::from_millis(milliseconds);
        self.policy.expire(self.now);
        self.policy.assignments.len()
    }
}

#[test]
fn eight_cameras_keep_their_reservations_for_an_hour_although_a_ninth_is_waiting() {
    let mut rig = Rig::with_room_for(8);
    let mut cameras = Vec::from_iter((0..8).map(|camera| rig.record(camera, "/cameras/a.ts")));
    let (ninth, _) = rig.record(8, "/cameras/a.ts");
    for _segment in 0..360 {
        let files = Vec::from_iter(cameras.iter().map(|(file, _)| file));
        rig.stream(&files, 10);
        cameras.iter().for_each(|(file, _)| rig.close(file));
        rig.pass(200);
        assert_eq!(rig.buffer(&ninth, THRESHOLD), None);
        for (file, buffer) in cameras.iter_mut().rev() {
            let next = rig.record(file.program, "/cameras/b.ts");
            assert!(next.1.is_some() && next.1 == *buffer);
            *file = next.0;
        }
    }
    assert!(
        rig.policy
            .assignments
            .iter()
            .all(|assigned| assigned.files_served == 361)
    );
    assert_eq!(rig.policy.refused, 1);
}

#[test]
fn the_next_file_gets_the_reservation_even_before_the_kernel_has_released_the_last() {
    let mut rig = Rig::with_room_for(1);
    let (first, buffer) = rig.record(1, "/a");
    rig.stream(&[&first], 10);
    rig.policy.closing(first.opening);
    assert_eq!(rig.record(2, "/other").1, None);
    let (second, next) = rig.record(1, "/b");
    assert_eq!(next, buffer);
    rig.policy.close(rig.now, first.opening);
    assert_eq!(rig.policy.assignments[0].hold, Hold::Open);
    assert_eq!(rig.buffer(&second, THRESHOLD), buffer);
}

#[test]
fn closing_a_copy_of_the_descriptor_costs_nothing() {
    let mut rig = Rig::with_room_for(2);
    let (file, buffer) = rig.record(1, "/a");
    rig.policy.closing(file.opening);
    rig.stream(&[&file], 1);
    assert_ne!(rig.record(1, "/b").1, buffer);
    assert_eq!(rig.buffer(&file, THRESHOLD), buffer);
}

#[test]
fn a_process_for_each_segment_inherits_the_reservation_of_its_folder() {
    let mut rig = Rig::with_room_for(2);
    let [(door, buffer), (yard, _)] = ["/door/1", "/yard/1"].map(|path| rig.record(ENDED, path));
    rig.stream(&[&door, &yard], 10);
    rig.close(&door);
    rig.close(&yard);
    assert_eq!(rig.record(2, "/door/2").1, buffer);
}

#[test]
fn a_reservation_never_passes_to_another_rule_direction_or_user() {
    let mut rig = Rig::with_room_for(1);
    let (file, _) = rig.record(1, "/a");
    rig.stream(&[&file], 10);
    rig.close(&file);
    let changes: [fn(&mut Applicant); 3] = [
        |next| next.rule = Some(1),
        |next| next.direction = Direction::Read,
        |next| next.user = 1001,
    ];
    for change in changes {
        let mut next = rig.open(1, Direction::Write, "/b");
        change(&mut next);
        assert_eq!(rig.buffer(&next, THRESHOLD), None);
    }
}

#[test]
fn a_scanner_of_ten_thousand_files_asks_for_nothing() {
    let mut rig = Rig::with_room_for(1);
    for _ in 0..10_000 {
        let (file, mut run) = (rig.open(1, Direction::Read, "/films/a"), Run::default());
        // The header, the index at the end, and some frames for a thumbnail.
        for start in [0, 900_000, 300_000].map(Bytes::kib) {
            let run = run.advance(start..start + Bytes::kib(256));
            assert_eq!(rig.buffer(&file, run), None);
        }
        rig.pass(1);
    }
    assert_eq!(rig.admissions, 0);
}

#[test]
fn a_long_look_holds_a_reservation_no_longer_than_it_took_and_a_player_can_pause() {
    let mut rig = Rig::with_room_for(1);
    let look = rig.open(1, Direction::Read, "/films/a");
    rig.stream(&[&look], 1);
    assert_eq!(rig.pass(2000), 1);
    rig.close(&look);
    assert_eq!(rig.pass(1000), 0);

    let film = rig.open(2, Direction::Read, "/films/a");
    rig.stream(&[&film], 600);
    assert_eq!((rig.pass(59_000), rig.pass(2000)), (1, 0));
    assert!(rig.buffer(&film, THRESHOLD).is_some());
}

#[test]
fn a_file_that_is_opened_and_never_written_gives_its_reservation_up() {
    let mut rig = Rig::with_room_for(1);
    rig.record(1, "/cameras/lock");
    assert_eq!((rig.pass(2000), rig.pass(1500)), (1, 0));
}

#[test]
fn a_refused_file_asks_seldom_and_gets_the_room_that_comes_free() {
    let mut rig = Rig::with_room_for(1);
    let [(first, buffer), (second, _)] = [1, 2].map(|program| rig.record(program, "/a"));
    rig.stream(&[&first, &second], 20);
    assert_eq!((rig.admissions, rig.policy.refusals.len()), (12, 1));
    rig.close(&first);
    rig.stream(&[&second], 1);
    assert_eq!(rig.buffer(&second, THRESHOLD), buffer);
    assert!(rig.policy.refusals.is_empty());
}

#[test]
fn only_a_few_refusals_of_closed_files_are_remembered_and_not_for_long() {
    let mut rig = Rig::with_room_for(0);
    for _ in 0..1000 {
        let (file, _) = rig.record(1, "/a");
        rig.close(&file);
    }
    rig.pass(1);
    assert_eq!(rig.policy.refusals.len(), MOST_REMEMBERED);
    rig.pass(61_000);
    assert_eq!((rig.policy.refusals.len(), rig.policy.refused), (0, 1000));
}

#[test]
fn a_run_counts_new_bytes_in_any_sizes_and_starts_again_after_a_jump() {
    let mut run = Run::default();
    let mut advance = |start, size| run.advance(Bytes(start)..Bytes(start + size)).0;
    assert_eq!([advance(0, 188), advance(188, 1)], [188, 189]);
    assert_eq!([advance(0, 100), advance(100_000, 11)], [189, 200]);
    assert_eq!([advance(1 << 30, 7), advance(0, 8)], [7, 8]);
}
