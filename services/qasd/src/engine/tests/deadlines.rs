//! Requests with a deadline, and each user's allowance of them.

use super::*;

#[test]
fn a_request_with_a_deadline_is_done_in_time_or_not_begun() {
    let mut rig = Rig::new();
    let (_shared, mut done) = rig.queue(2);
    let four_pieces = |tag, deadline| request(tag, Direction::Write, PACKET * 4, Some(deadline));
    let worst_case = rig.timing.best_effort_worst_case();
    rig.engine
        .submit(rig.now, PORT, None, &[four_pieces(0, worst_case * 3)])
        .unwrap();
    rig.run_for(PERIOD);
    let refused = Completion {
        tag: 0,
        result: Err(Error::DeadlineRefused),
    };
    assert_eq!((completions(&mut done), rig.transfers), (vec![refused], 0));

    rig.engine
        .submit(rig.now, PORT, None, &[four_pieces(1, worst_case * 5)])
        .unwrap();
    rig.run_for(worst_case * 4);
    assert_eq!(
        completions(&mut done),
        [Completion {
            tag: 1,
            result: Ok(())
        }]
    );
}

/// The share of the disk's requests that best effort gets, while each of `users` keeps asking for
/// as many tight deadlines as can be accepted.
fn left_for_best_effort(users: &[Option<u32>]) -> f64 {
    let mut rig = Rig::new();
    let (_shared, mut done) = rig.queue(256);
    let (mut random, mut served, mut waiting) = (fastrand::Rng::with_seed(5), [0_u32; 2], 0);
    let tight = rig.timing.best_effort_worst_case() * 4;
    let mut somewhere = |tag, deadline| Request {
        at: PACKET * random.u64(..256),
        ..request(tag, Direction::Read, PACKET, deadline)
    };
    for turn in 0..20_000 {
        if waiting == 0 {
            waiting += 1;
            (rig.engine
                .submit(rig.now, PORT, None, &[somewhere(0, None)]))
            .unwrap();
        }
        let user = users[turn % users.len()];
        let urgent = [somewhere(1, Some(tight)), somewhere(1, Some(tight))];
        rig.engine.submit(rig.now, PORT, user, &urgent).unwrap();
        rig.run_for(Duration::from_micros(1));
        for completion in completions(&mut done) {
            served[completion.tag as usize] += u32::from(completion.result.is_ok());
            waiting -= u32::from(completion.tag == 0);
        }
    }
    f64::from(served[0]) / f64::from(served[0] + served[1])
}

#[test]
fn users_who_flood_the_disk_with_deadlines_leave_best_effort_a_share() {
    let unbound = left_for_best_effort(&[None]);
    let one = left_for_best_effort(&[Some(7)]);
    let three = left_for_best_effort(&[Some(7), Some(8), Some(9)]);
    assert!(
        unbound < 0.1 && (0.45..0.55).contains(&one) && (0.2..0.3).contains(&three),
        "{unbound} {one} {three}"
    );
}

#[test]
fn one_user_cannot_take_every_place_for_a_deadline() {
    let mut rig = Rig::new();
    let (_shared, mut done) = rig.queue(256);
    let distant = request(0, Direction::Read, PACKET, Some(PERIOD * 8));
    let mut accepted = |rig: &mut Rig, user| {
        (rig.engine
            .submit(rig.now, PORT, Some(user), &[distant; 100]))
        .unwrap();
        let refused = completions(&mut done).into_iter();
        100 - refused.filter(|it| it.result.is_err()).count()
    };
    assert_eq!([7, 8].map(|user| accepted(&mut rig, user)), [32, 32]);
    rig.run_for(PERIOD * 8);
    assert_eq!(accepted(&mut rig, 7), 32);
}
