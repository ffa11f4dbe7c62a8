//! Keeps a system's services running, each as a process of its own.
//!
//! It starts them in order and stops them in reverse. It restarts one that dies or hangs with a
//! higher generation, and holds back one that keeps failing. The others go on meanwhile.
//!
//! It must never wait for a service without a limit, and never leave one behind. So all that it
//! shares with a service is two pipes. Standard input carries the configuration, health checks and
//! the request to stop, and a service stops too when it closes. Standard output carries the answers,
//! and the state that is kept for a restart.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ExitStatus};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::thread;
use std::time::Duration;

use platform::clock;
use platform::process::{self, About, STOP_TIMEOUT};
use units::{Time, show_duration};

use super::service::{Deployment, Service};
use crate::failure::{Failure, Outcome};

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// A service that misses so many health checks in a row hangs. They are counted, not timed, so that a
/// machine that was suspended loses no service.
const MAX_MISSED_CHECKS: u32 = 5;
/// A service that ends sooner than this after it was ready has failed to recover.
const MIN_UPTIME: Duration = Duration::from_secs(1);
/// A service may take so long to notice that its supervisor has died.
const ORPHAN_DELAY: Duration = Duration::from_millis(500);
const POLL_INTERVAL: Duration = Duration::from_millis(2);

pub struct Supervisor {
    deployment: Deployment,
    tasks: Vec<Task>,
    events: Receiver<Event>,
    sender: Sender<Event>,
}

enum Event {
    /// From the task with this index and generation: a line, or else the end of its output.
    Output(usize, u32, Option<String>),
    Stop,
}

struct Task {
    service: Service,
    generation: u32,
    /// Starts in a row that have come to nothing.
    failures: u32,
    restart_state: BTreeMap<String, String>,
    child: Option<Child>,
    /// To the thread that writes to the child.
    input: Option<Sender<String>>,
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
        missed_checks: u32,
        next_check: Time,
    },
    /// It is of no more use, and has been killed. The next cannot start until it is gone.
    Dying,
}

impl Supervisor {
    /// Returns once every service is ready. One that cannot start is not tried again.
    pub fn start(deployment: Deployment) -> Outcome<Self> {
        wait_for_orphans(&deployment);
        let (sender, events) = channel();
        let on_stop = sender.clone();
        thread::spawn(move || {
            process::wait_for_stop();
            on_stop.send(Event::Stop)
        });
        let tasks = deployment.services.iter().copied().map(Task::new).collect();
        let mut supervisor = Self {
            deployment,
            tasks,
            events,
            sender,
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

    /// Does what is due, and waits for one event. False if that is the request to stop.
    fn step(&mut self) -> Outcome<bool> {
        let mut next = Time::NEVER;
        for index in 0..self.tasks.len() {
            let may_start = self.tasks[..index].iter().all(Task::is_ready);
            let due = match self.tasks[index].state {
                State::Waiting { .. } if !may_start => Time::NEVER,
                State::Waiting { until } if until <= clock::now() => self.spawn(index)?,
                _ => self.tasks[index].tick(clock::now()),
            };
            next = next.min(due);
        }
        match self.events.recv_timeout(next - clock::now()) {
            Ok(Event::Stop) => return Ok(false),
            Ok(Event::Output(index, generation, line)) => {
                self.tasks[index].on_output(generation, line)
            }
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
            .and_then(|mut command| command.envs(&task.restart_state).spawn())
            .map_err(|error| {
                task.state = State::Waiting {
                    until: clock::now() + back_off(task.failures),
                };
                Failure::failed(format!("cannot start {}: {error}", task.service.name()))
            })?;

        let (pipe, (input, texts)) = (child.stdin.take(), channel::<String>());
        thread::spawn(move || {
            let mut pipe = pipe?;
            loop {
                // On Redox, starting the next child can cost a sleeper its wake-up.
                match texts.recv_timeout(CHECK_INTERVAL / 4) {
                    Ok(text) => pipe.write_all(text.as_bytes()).ok()?,
                    Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => return Some(()),
                }
            }
        });
        task.input = Some(input);
        task.send(self.deployment.snapshot.encode() + "\n");

        let (output, sender) = (child.stdout.take(), self.sender.clone());
        thread::spawn(move || {
            let lines = output
                .into_iter()
                .flat_map(|output| BufReader::new(output).lines());
            let mut events = lines.map_while(Result::ok).map(Some).chain([None]);
            events.try_for_each(|line| sender.send(Event::Output(index, generation, line)))
        });
        let limit = clock::now() + STOP_TIMEOUT;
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
            restart_state: BTreeMap::new(),
            child: None,
            input: None,
            state,
        }
    }

    fn is_ready(&self) -> bool {
        matches!(self.state, State::Ready { .. })
    }

    fn send(&self, text: impl Into<String>) {
        _ = self.input.as_ref().map(|input| input.send(text.into()));
    }

    fn on_output(&mut self, generation: u32, line: Option<String>) {
        let now = clock::now();
        match (&mut self.state, line.as_deref()) {
            _ if generation != self.generation => {}
            (State::Starting { .. }, Some(process::READY)) => {
                self.state = State::Ready {
                    since: now,
                    missed_checks: 0,
                    next_check: now + CHECK_INTERVAL,
                };
                if generation > 1 {
                    log::info!(
                        "{} is back, as generation {generation}",
                        self.service.name()
                    );
                }
            }
            (State::Ready { missed_checks, .. }, Some(process::WELL)) => *missed_checks = 0,
            (State::Starting { .. } | State::Ready { .. }, None) => self.kill(now),
            (_, line) => {
                if let Some((name, text)) = line.and_then(|line| line.split_once('='))
                    && name.starts_with(process::RESTART_STATE)
                {
                    self.restart_state.insert(name.into(), text.into());
                }
            }
        }
    }

    /// Does what is due `now`, and says when something next will be.
    fn tick(&mut self, now: Time) -> Time {
        match self.state {
            State::Waiting { until: due }
            | State::Starting { limit: due }
            | State::Ready {
                next_check: due, ..
            } if now < due => return due,
            State::Waiting { .. } => {}
            State::Starting { .. }
            | State::Ready {
                missed_checks: MAX_MISSED_CHECKS..,
                ..
            } => {
                log::error!("{} does not answer, and is killed", self.service.name());
                self.kill(now);
            }
            State::Ready {
                since,
                missed_checks,
                ..
            } => {
                self.send(process::CHECK);
                let (missed_checks, next_check) = (missed_checks + 1, now + CHECK_INTERVAL);
                self.state = State::Ready {
                    since,
                    missed_checks,
                    next_check,
                };
            }
            State::Dying => {
                let Some(status) = self.exit_status() else {
                    return now + POLL_INTERVAL;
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
        if matches!(self.state, State::Ready { since, .. } if now - since >= MIN_UPTIME) {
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
        if self.child.is_none() {
            return Ok(());
        }
        self.send(process::STOP_REQUEST);
        let limit = clock::now() + STOP_TIMEOUT;
        while clock::now() < limit {
            match self.exit_status() {
                None => thread::sleep(POLL_INTERVAL),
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

/// The services of a supervisor that has died hold the disks until they have saved their data.
fn wait_for_orphans(deployment: &Deployment) {
    let start = clock::now();
    let mut limit = ORPHAN_DELAY;
    loop {
        let running = deployment.running();
        if limit == ORPHAN_DELAY && running.iter().any(About::is_orphaned) {
            log::info!("waiting for the services of an earlier `drops up` to stop");
            limit = STOP_TIMEOUT;
        }
        let is_over = running.is_empty() || clock::now() - start > limit;
        if is_over || process::stop_requested_within(10 * POLL_INTERVAL) {
            return;
        }
    }
}

/// Nothing for the first few failures in a row. Then it doubles, up to half of what clients wait.
fn back_off(failures: u32) -> Duration {
    match failures.checked_sub(4) {
        None => Duration::ZERO,
        Some(more) => (Duration::from_millis(100) * (1 << more.min(6))).min(Duration::from_secs(5)),
    }
}
