//! Counting tests. The harness takes one that prints `SKIPPED:` and returns for one that has passed.

use std::fmt;

#[derive(Debug, Default)]
pub struct Tally {
    pub passed: u64,
    pub failed: u64,
    pub skipped: u64,
}

impl fmt::Display for Tally {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (passed, failed, skipped) = (self.passed, self.failed, self.skipped);
        write!(
            formatter,
            "{passed} passed, {failed} failed, {skipped} skipped"
        )
    }
}

/// Where in the report of one test program a line is.
#[derive(Clone, Copy, PartialEq)]
enum Part {
    Outside,
    Progress,
    /// The output of tests that have passed.
    Output {
        has_skipped: bool,
    },
    /// Their names, once more.
    Names,
    Failures,
}

impl Tally {
    /// Counts from the `lines` of `cargo test -- --show-output`, and has those shown that say something.
    pub fn read(&mut self, lines: impl Iterator<Item = String>, mut show: impl FnMut(&str)) {
        let (mut part, mut skipped) = (Part::Outside, 0);
        for line in lines {
            let next_output = Part::Output { has_skipped: false };
            part = match (part, line.as_str()) {
                (_, line) if is_start(line) => {
                    // The last program has crashed.
                    self.failed += u64::from(part != Part::Outside);
                    skipped = 0;
                    Part::Progress
                }
                (_, line) if line.starts_with("test result: ") => {
                    self.passed += count(line, "passed").saturating_sub(skipped);
                    self.failed += count(line, "failed");
                    self.skipped += count(line, "ignored") + skipped;
                    Part::Outside
                }
                (Part::Progress, "successes:") => next_output,
                (Part::Output { .. }, "successes:") => Part::Names,
                (Part::Names, "failures:") => Part::Failures,
                (Part::Output { .. }, line) if line.starts_with("---- ") => next_output,
                (Part::Output { has_skipped: false }, line) if line.contains("SKIPPED:") => {
                    skipped += 1;
                    Part::Output { has_skipped: true }
                }
                _ => part,
            };
            if part != Part::Names && line != "successes:" {
                show(&line);
            }
        }
        self.failed += u64::from(part != Part::Outside);
    }
}

fn is_start(line: &str) -> bool {
    let words = Vec::from_iter(line.split(' '));
    matches!(words[..], ["running", count, "test" | "tests"] if count.parse::<u64>().is_ok())
}

/// From a line such as `test result: ok. 3 passed; 0 failed`.
fn count(line: &str, outcome: &str) -> u64 {
    let mut fields = line.split(';');
    let field = fields.find_map(|field| field.strip_suffix(outcome));
    let number = field.and_then(|field| field.split_whitespace().last()?.parse().ok());
    number.unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    const REPORT: &str = "
running 6 tests
test twice ... ok

successes:

---- twice stdout ----
SKIPPED: fio is not installed
SKIPPED: nbdcopy is not installed

---- chatty stdout ----
all is well

---- once stdout ----
SKIPPED: it needs root


successes:
    chatty
    once
    quiet
    twice

failures:

---- broken stdout ----
SKIPPED: one half
the other half panicked

failures:
    broken

test result: FAILED. 4 passed; 1 failed; 1 ignored; 0 measured; 0 filtered out; finished in 0.01s
";

    fn read(text: &str) -> (String, String) {
        let (mut tally, mut shown) = (Tally::default(), String::new());
        tally.read(text.lines().map(String::from), |line| shown += line);
        (tally.to_string(), shown)
    }

    #[test]
    fn a_skipped_test_counts_once_and_not_as_passed_and_is_shown() {
        let (tally, shown) = read(&REPORT.repeat(2));
        assert_eq!(tally, "4 passed, 2 failed, 6 skipped");
        assert!(shown.contains("it needs root") && shown.contains("panicked"));
    }

    #[test]
    fn a_program_that_crashes_counts_as_a_failure() {
        let crash = "running 1 test\n";
        let (tally, _) = read(&[crash, REPORT, crash].concat());
        assert_eq!(tally, "2 passed, 3 failed, 3 skipped");
    }
}
