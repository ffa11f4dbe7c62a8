//! Keeps a system's services running, each as a process of its own.
//!
//! It starts them in order and stops them in reverse. It restarts one that dies or hangs with a
//! higher generation, and holds back one that keeps failing. The others go on meanwhile.
//!
//! It must never wait for a service without a limit, and never leave one behind. So all that it
//! shares with a service is two pipes. A byte down standard input asks whether the service is well,
//! and a line on standard output says so. When standard input closes, the service stops.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ExitStatus};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread;
use std::time::Duration;

use platform::{clock, process};
use units::{Time, show_duration};

use super::service::{Deployment, Service};
use crate::failure::{Failure, Outcome};

const PULSE: Duration = Duration::from_secs(1);
/// A service that leaves so many questions in a row unanswered hangs. They are counted, not timed,
/// so that a machine that was suspended loses no service.
const SILENCE: u32 = 5;
/// To start or to stop. It is enough for a journal or a full cache on a slow and busy disk.
const PATIENCE: Duration = Duration::from_secs(120);
/// A service that ends sooner than this after it was ready has failed to recover.
const STEADY: Duration = Duration::from_secs(1);
const GLANCE: Duration = Duration::from_millis(2);

pub struct Supervisor {
    deployment: Deployment,
    tasks: Vec<Task>,
    news: Receiver<News>,
    post: Sender<News>,
}

enum News {
    /// From the task with this index and generation: a line, or else the end of its output.
    Output(usize, u32, Option<String>),
    Stop,
}

struct Task {
    service: Service,
    generation: u32,
    /// Starts in a row that have come to nothing.
    failures: u32,
    bequest: String,
    child: Option<Child>,
    state: State,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Waiting {
        until: Time,
    },
    Starting {
        limit: Time,
    },
    Ready {
        since: Time,
        unanswered: u32,
        next_question: Time,
    },
    /// It is of no more use, and has been killed. The next cannot start until it is gone.
    Dying,
}

impl Supervisor {
    /// Returns once every service is ready. One that cannot start is not tried again.
    pub fn start(deployment: Deployment) -> Outcome<Self> {
        let (post, news) = channel();
        let on_stop = post.clone();
        thread::spawn(move || {
            process::wait_for_stop();
            on_stop.send(News::Stop)
        });
        let tasks = deployment.services.iter().copied().map(Task::new).collect();
        let mut supervisor = Self {
            deployment,
            tasks,
            news,
            post,
        };
        while !supervisor.tasks.iter().all(Task::is_ready) {
            if !supervisor.step()? {
                return Err(Failure::failed("interrupted"));
            }
            if let Some(task) = supervisor
                .tasks
                .iter()
                .find(|task| task.state == State::Dying)
            {
                return Err(Failure::failed(format!(
                    "{} could not start",
                    task.service.name()
                )));
            }
        }
        Ok(supervisor)
    }

    /// Returns when this process is asked to stop.
    pub fn watch(&mut self) {
        loop {
            match self.step() {
                Ok(true) => {}
                Ok(false) => return,
                Err(failure) => log::error!("{failure}"),
            }
        }
    }

    /// Stops every service, and fails if one did not stop cleanly.
    pub fn stop(&mut self) -> Outcome {
        let outcomes: Vec<_> = self.tasks.drain(..).rev().map(Task::stop).collect();
        outcomes.into_iter().collect()
    }

    /// Does what is due, and waits for one piece of news. False if that is the request to stop.
    fn step(&mut self) -> Outcome<bool> {
        let mut next = Time::NEVER;
        for index in 0..self.tasks.len() {
            let may_start = self.tasks[..index].iter().all(Task::is_ready);
            let due = match self.tasks[index].state {
                State::Waiting { .. } if !may_start => Time::NEVER,
                State::Waiting { until } if until <= clock::now() => self.spawn(index)?,
                _ => self.tasks[index].tend(clock::now()),
            };
            next = next.min(due);
        }
        match self.news.recv_timeout(next - clock::now()) {
            Ok(News::Stop) => return Ok(false),
            Ok(News::Output(index, generation, line)) => self.tasks[index].hear(generation, line),
            Err(_) => {}
        }
        Ok(true)
    }

    /// Returns the time by which it must be ready.
    fn spawn(&mut self, index: usize) -> Outcome<Time> {
        let task = &mut self.tasks[index];
        task.generation += 1;
        task.failures += 1;
        let generation = task.generation;
        let command = self.deployment.command(task.service, generation);
        let mut child = command
            .and_then(|mut command| command.env(process::BEQUEST, &task.bequest).spawn())
            .map_err(|error| {
                task.state = State::Waiting {
                    until: clock::now() + back_off(task.failures),
                };
                Failure::failed(format!("cannot start {}: {error}", task.service.name()))
            })?;

        let (output, post) = (child.stdout.take(), self.post.clone());
        thread::spawn(move || {
            let lines = output
                .into_iter()
                .flat_map(|output| BufReader::new(output).lines());
            let mut news = lines.map_while(Result::ok).map(Some).chain([None]);
            news.try_for_each(|line| post.send(News::Output(index, generation, line)))
        });
        let limit = clock::now() + PATIENCE;
        (task.child, task.state) = (Some(child), State::Starting { limit });
        Ok(limit)
    }
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        _ = self.stop();
    }
}

impl Task {
    fn new(service: Service) -> Self {
        let state = State::Waiting { until: Time::ZERO };
        Self {
            service,
            generation: 0,
            failures: 0,
            bequest: String::new(),
            child: None,
            state,
        }
    }

    fn is_ready(&self) -> bool {
        matches!(self.state, State::Ready { .. })
    }

    fn hear(&mut self, generation: u32, line: Option<String>) {
        let now = clock::now();
        match (&mut self.state, line.as_deref()) {
            _ if generation != self.generation => {}
            (State::Starting { .. }, Some(process::READY)) => {
                self.state = State::Ready {
                    since: now,
                    unanswered: 0,
                    next_question: now + PULSE,
                };
                if generation > 1 {
                    log::info!(
                        "{} is back, as generation {generation}",
                        self.service.name()
                    );
                }
            }
            (State::Ready { unanswered, .. }, Some(process::WELL)) => *unanswered = 0,
            (State::Starting { .. } | State::Ready { .. }, None) => self.kill(now),
            (_, line) => {
                if let Some((process::BEQUEST, text)) = line.and_then(|line| line.split_once('=')) {
                    self.bequest = text.to_owned();
                }
            }
        }
    }

    /// Does what is due `now`, and says when something next will be.
    fn tend(&mut self, now: Time) -> Time {
        match self.state {
            State::Waiting { until: due }
            | State::Starting { limit: due }
            | State::Ready {
                next_question: due, ..
            } if now < due => return due,
            State::Waiting { .. } => {}
            State::Starting { .. }
            | State::Ready {
                unanswered: SILENCE..,
                ..
            } => {
                log::error!("{} does not answer, and is killed", self.service.name());
                self.kill(now);
            }
            State::Ready {
                since, unanswered, ..
            } => {
                if let Some(input) = self.child.as_mut().and_then(|child| child.stdin.as_mut()) {
                    _ = input.write(b"?");
                }
                let (unanswered, next_question) = (unanswered + 1, now + PULSE);
                self.state = State::Ready {
                    since,
                    unanswered,
                    next_question,
                };
            }
            State::Dying => {
                let Some(status) = self.exit_status() else {
                    return now + GLANCE;
                };
                let delay = back_off(self.failures);
                let when = match delay.is_zero() {
                    true => "now".into(),
                    false => format!("in {}", show_duration(delay)),
                };
                log::error!(
                    "{} has ended ({status}), and restarts {when}",
                    self.service.name()
                );
                (self.child, self.state) = (None, State::Waiting { until: now + delay });
            }
        }
        now
    }

    fn kill(&mut self, now: Time) {
        if matches!(self.state, State::Ready { since, .. } if now - since >= STEADY) {
            self.failures = 0;
        }
        _ = self.child.as_mut().map(Child::kill);
        self.state = State::Dying;
    }

    fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.as_mut()?.try_wait().ok()?
    }

    fn stop(mut self) -> Outcome {
        let name = self.service.name();
        let Some(child) = &mut self.child else {
            return Ok(());
        };
        drop(child.stdin.take());
        let limit = clock::now() + PATIENCE;
        while clock::now() < limit {
            match self.exit_status() {
                None => thread::sleep(GLANCE),
                Some(status) if status.success() => return Ok(()),
                Some(status) => {
                    return Err(Failure::failed(format!(
                        "{name} did not stop cleanly ({status})"
                    )));
                }
            }
        }
        self.kill(limit);
        Err(Failure::failed(format!(
            "{name} did not stop, and has been killed"
        )))
    }
}

/// Nothing for the first few failures in a row. Then it doubles, up to half of what clients wait.
fn back_off(failures: u32) -> Duration {
    match failures.checked_sub(4) {
        None => Duration::ZERO,
        Some(more) => (Duration::from_millis(100) * (1 << more.min(6))).min(Duration::from_secs(5)),
    }
}
