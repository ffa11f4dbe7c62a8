//! A service's life: starting, being important, giving up rights, and stopping.

#![allow(unsafe_code)]

use std::error::Error;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Result, futex, os, pulse};

/// A supervisor sets this for its children. It counts the starts of a service, from 1.
pub const GENERATION: &str = "DROPS_GENERATION";
/// The lines by which a service says that it has started, and that it does not hang.
pub const READY: &str = "ready";
pub const WELL: &str = "well";
/// A line that sets a variable with this prefix is passed on to the next generation's environment.
pub const RESTART_STATE: &str = "DROPS_STATE_";
/// The bytes by which a supervisor asks for a health check, and for a stop.
pub const CHECK: &str = "?";
pub const STOP_REQUEST: &str = ".";
/// To start or to stop. It is enough for a journal or a full cache on a slow and busy disk.
pub const STOP_TIMEOUT: Duration = Duration::from_secs(120);

const ORPHANED: &str = "its supervisor has died, so it is stopping";

/// A running service, as `drops status` shows it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct About {
    pub name: String,
    pub pid: u32,
    pub generation: u32,
    /// In words: what it wanted for the sake of its timing and was not given, and that it is orphaned.
    pub warnings: Vec<String>,
}

impl About {
    pub fn this_process(name: &str) -> Self {
        let denied = DENIED.iter().filter_map(OnceLock::get).cloned();
        Self {
            name: name.to_owned(),
            pid: id(),
            generation: generation().unwrap_or(1),
            warnings: denied
                .chain(is_orphaned().then(|| ORPHANED.into()))
                .collect(),
        }
    }

    pub fn is_orphaned(&self) -> bool {
        self.warnings.iter().any(|warning| warning == ORPHANED)
    }
}

/// Whether this service takes the place of one that has ended.
pub fn is_restart() -> bool {
    generation().is_some_and(|generation| generation > 1)
}

/// Whether this service is stopping because its supervisor has died, and not because it was asked to.
pub fn is_orphaned() -> bool {
    pulse::IS_ORPHANED.load(SeqCst)
}

/// Whether a process exists. One outside our PID namespace, whose number is 0, is taken to.
pub fn is_running(pid: u32) -> bool {
    if_simulated!(return sim::process::program(pid).is_some());
    // SAFETY: the call takes only numbers, and signal 0 is never sent.
    let signal = |pid: i32| unsafe { libc::kill(pid as _, 0) };
    let is_gone = || io::Error::last_os_error().raw_os_error() == Some(libc::ESRCH);
    pid == 0 || i32::try_from(pid).is_ok_and(|pid| signal(pid) == 0 || !is_gone())
}

fn generation() -> Option<u32> {
    if_simulated!(return Some(sim::Process::current().with(|it| it.generation)));
    std::env::var(GENERATION).ok()?.parse().ok()
}

pub fn id() -> u32 {
    if_simulated!(return sim::process::id());
    std::process::id()
}

/// The user whose rights this process has.
pub fn uid() -> u32 {
    if_simulated!(return sim::Process::current().with(|it| it.uid));
    // SAFETY: the call has no arguments and cannot fail.
    unsafe { libc::geteuid() as u32 }
}

/// Whether a caller is root or this process's own user, who could do anything to it anyway.
pub fn is_trusted(caller: u32) -> bool {
    caller == 0 || caller == uid()
}

/// Another process, as people know it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Program {
    pub pid: u32,
    pub name: String,
}

/// The program that a process or a thread with this `id` belongs to, unless it has ended. Redox does
/// not tell a confined service, so there every program runs, and is named by its number.
pub fn program(id: u32) -> Option<Program> {
    if_simulated!(return sim::process::program(id));
    if cfg!(target_os = "redox") {
        let name = format!("process {id}");
        return Some(Program { pid: id, name });
    }
    let read = |id: u32, file| std::fs::read(format!("/proc/{id}/{file}")).ok();
    let status = String::from_utf8_lossy(&read(id, "status")?).into_owned();
    let pid = status.lines().find_map(|line| line.strip_prefix("Tgid:"))?;
    let pid = pid.trim().parse().ok()?;
    let name = String::from_utf8_lossy(&read(pid, "comm")?).trim().into();
    Some(Program { pid, name })
}

/// The first thing that a service does. From here on its log goes to standard error under `name`,
/// and it is asked to stop by a signal or by its supervisor, or by that one's death. A panic
/// on any thread ends it: a service that is gone is noticed, and one that is half there is not.
pub fn begin_service(name: &'static str) {
    std::panic::set_hook(Box::new(|panic| {
        log::error!("{panic}");
        std::process::abort();
    }));
    log_as(name);
    os::begin_service(name);
    lock_memory();
    catch_stop_signals();
    if generation().is_some() {
        pulse::start();
    }
}

/// The supervisor takes the service for hung when `check` stops returning. It should pass through
/// the service's main locks, and must not wait for a disk or another service.
pub fn prove_health_by(check: impl Fn() + Send + Sync + 'static) {
    if_simulated!(return);
    _ = pulse::HEALTH_CHECK.set(Box::new(check));
}

/// The first line that the supervisor has sent. It is the same for each generation.
pub fn configuration() -> Option<&'static str> {
    pulse::CONFIGURATION.get().map(String::as_str)
}

/// Has the supervisor keep a line of text, of at most some KiB, for this service's later generations.
pub fn save_restart_state(key: &str, text: &str) {
    if_simulated!(
        return sim::Process::current()
            .with(|it| _ = it.restart_state.insert(key.into(), text.into()))
    );
    if generation().is_some() {
        _ = writeln!(io::stdout(), "{RESTART_STATE}{key}={text}");
    }
}

/// The latest text that an earlier generation has saved under `key`.
pub fn restart_state(key: &str) -> Option<String> {
    if_simulated!(return sim::Process::current().with(|it| it.restart_state.get(key).cloned()));
    is_restart().then(|| std::env::var(format!("{RESTART_STATE}{key}")).ok())?
}

/// Sends the log to standard error, under `name`.
pub fn log_as(name: &'static str) {
    if log::set_boxed_logger(Box::new(Log(name))).is_ok() {
        log::set_max_level(log::LevelFilter::Info);
    }
}

/// A path that starts this very program again, also after its file has been replaced.
pub fn own_program() -> io::Result<PathBuf> {
    match cfg!(target_os = "linux") {
        true => Ok("/proc/self/exe".into()),
        false => std::env::current_exe(),
    }
}

/// All of `main` for a service whose one argument is the system file.
pub fn service_main(
    name: &'static str,
    run: impl FnOnce(&Path) -> Result<(), Box<dyn Error>>,
) -> ExitCode {
    begin_service(name);
    let [_, file] = &std::env::args_os().collect::<Vec<_>>()[..] else {
        log::error!("usage: {name} SYSTEM");
        return ExitCode::from(2);
    };
    match run(Path::new(file)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            log::error!("{error}");
            ExitCode::FAILURE
        }
    }
}

/// Tells whoever started this service that its scheme can be opened: Redox's init in its own
/// way, anyone else by a line `ready`.
pub fn announce_ready() {
    if_simulated!(return sim::process::announce_ready());
    if !os::notify_init() {
        _ = writeln!(io::stdout(), "{READY}");
    }
}

/// Why there is no priority, and why no locked memory.
static DENIED: [OnceLock<String>; 2] = [const { OnceLock::new() }; 2];

/// Puts the calling thread ahead of ordinary programs. If it may not, [`About`] says so.
pub fn raise_priority() {
    if_simulated!(return);
    if let Err(errno) = os::raise_priority() {
        let text =
            format!("it has no real-time priority ({errno}), so busy processors can delay it");
        _ = DENIED[0].set(text);
    }
}

/// Keeps each page in memory from its first use on. If it may not, [`About`] says so.
fn lock_memory() {
    if let Err(errno) = os::lock_memory() {
        _ = DENIED[1].set(format!(
            "its memory is not locked ({errno}), so paging can delay it"
        ));
    }
}

/// Gives up what a service no longer needs once it has opened its disk and its scheme. It can
/// still open the `schemes` named here. Call it from the main thread.
pub fn drop_rights(schemes: &[&str]) -> Result<()> {
    if_simulated!(return Ok(()));
    os::drop_rights(schemes)
}

/// Does a short piece of `work` wholly before the process exits, or not at all. Any thread but the
/// main one must start threads this way: on Redox, a process that exits meanwhile never ends.
pub fn without_exit<T>(work: impl FnOnce() -> T) -> T {
    os::without_exit(work)
}

static STOP: AtomicU32 = AtomicU32::new(0);

/// Turns SIGINT, SIGTERM and SIGHUP into a request to stop.
pub fn catch_stop_signals() {
    extern "C" fn on_signal(_: libc::c_int) {
        request_stop();
    }
    for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGHUP] {
        // SAFETY: the handler stores an atomic and wakes a futex; both are safe in a handler.
        unsafe { libc::signal(signal, on_signal as *const () as libc::sighandler_t) };
    }
}

pub fn request_stop() {
    if_simulated!(return sim::Process::current().request_stop());
    STOP.store(1, SeqCst);
    futex::wake(&STOP);
}

pub fn stop_requested() -> bool {
    if_simulated!(return sim::Process::current().with(|it| it.stop_requested));
    STOP.load(SeqCst) != 0
}

/// Sleeps for at most `limit`, and says whether the process has been asked to stop.
pub fn stop_requested_within(limit: Duration) -> bool {
    if_simulated!(return sim::process::stop_requested_within(limit));
    futex::wait(&STOP, 0, limit);
    stop_requested()
}

pub fn wait_for_stop() {
    while !stop_requested_within(Duration::from_secs(3600)) {}
}

/// Lets a command end without a word when the reader of its output has gone, as in `| head`.
pub fn end_quietly_on_closed_pipe() {
    // SAFETY: this restores the default action, and installs no handler.
    unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
}

struct Log(&'static str);

impl log::Log for Log {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &log::Record<'_>) {
        let level = match record.level() {
            log::Level::Error => "error: ",
            // It remarks on every operation that the mount leaves to the kernel.
            _ if record.target().starts_with("fuser") => return,
            log::Level::Warn => "warning: ",
            _ => "",
        };
        // One write, so that the lines of several services do not mix.
        let line = format!("{}: {level}{}\n", self.0, record.args());
        _ = io::stderr().write_all(line.as_bytes());
    }

    fn flush(&self) {}
}
