//! Workloads with events, and with requests that have a deadline.

use crate::rig::Rig;

const STREAMS: &str = "
[disk]
model = 'ultrastar-36z15'
[best_effort]
[[stream]]
name = 'hard'
count = 2
requests = 10
period = '1s'
[[stream]]
name = 'soft'
requests = 40
period = '1s'
quality = 0.9
";

fn event(at: u32, stream: &str, what: &str) -> String {
    format!("[[event]]\nat = '{at}s'\nstream = '{stream}'\n{what}\n")
}

fn with(rest: &str) -> Rig {
    let rig = Rig::default();
    rig.write("w.toml", format!("{STREAMS}{rest}"));
    rig
}

#[test]
fn streams_start_stop_change_and_leave_and_every_promise_holds() {
    let events = [
        event(10, "hard-1", "action = 'start'"),
        event(15, "hard-1", "bandwidth = '1600 KiB/s'"),
        event(20, "hard-2", "action = 'leave'"),
        event(30, "hard-1", "bandwidth = '1600 KiB/s'"),
        event(40, "soft", "action = 'stop'"),
        event(50, "soft", "action = 'start'"),
    ];
    let answer = with(&events.concat()).json("simulate w.toml --seconds 60");
    // The first change finds no room, and the second gets that of the stream that has left.
    let refused = answer["refused_changes"].as_array().unwrap();
    assert!(
        refused.len() == 1 && refused[0]["at_ms"] == 15_000.0,
        "{refused:?}"
    );
    // Each event takes effect within a period.
    let expected = [(20 * 10 + 30 * 25, 50), (20 * 10, 10), (50 * 40, 80)];
    for (stream, (due, leeway)) in answer["streams"].as_array().unwrap().iter().zip(expected) {
        assert!(
            stream["due"].as_u64().unwrap().abs_diff(due) <= leeway,
            "{stream}"
        );
        assert!(
            stream["achieved_quality"].as_f64() >= stream["quality"].as_f64(),
            "{stream}"
        );
    }
}

#[test]
fn an_accepted_deadline_is_never_late_and_a_share_has_every_one_accepted() {
    let counts = |client: &str| {
        let answer = with(&format!("[deadlines]\n{client}")).json("simulate w.toml");
        assert_eq!(answer["streams"][0]["achieved_quality"], 1.0);
        ["asked", "accepted", "in_time", "late"].map(|it| answer["deadlines"][it].as_u64().unwrap())
    };
    let [asked, accepted, in_time, late] = counts("every = '5ms'\nwithin = '100ms'");
    assert!(
        0 < in_time && accepted < asked && late == 0,
        "{asked} {accepted} {in_time} {late}"
    );
    let [asked, accepted, _, late] = counts("every = '500ms'\nwithin = '1s'\nshare = 0.1");
    assert_eq!((asked, accepted, late), (120, 120, 0));
}

#[test]
fn an_event_for_a_stream_that_is_not_there_is_bad_input() {
    let message = with(&event(1, "hard", "action = 'stop'")).fails(2, "simulate w.toml");
    assert!(
        message.contains("line 17") && message.contains("no stream is called"),
        "{message}"
    );
}
