//! Dispatch allocates nothing. This is a program of its own, since it replaces the allocator.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::{cell::Cell, time::Duration};

use das::{ClientId, Request, Scheduler, Settings, Step};
use disk_model::{Drive, Estimator, Model};
use qas::{Admission, Demand, Disk, Rate};
use units::{Bytes, Direction, Quality, Time};

thread_local! {
    static ALLOCATIONS: Cell<u64> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: both calls are passed on to the system's allocator as they are.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller keeps the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller keeps the same contract.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn dispatch_allocates_nothing() {
    let model = Model::Ultrastar36z15;
    let disk = Disk::of_model(model);
    let demand = |number: u32| Demand {
        period: Some(Duration::from_secs(1 << (number % 3))),
        quality: Quality::new(1.0 - f64::from(number % 8) / 20.0).unwrap(),
        ..Demand::new("", Rate::Requests(4))
    };
    let plan = Admission::new(&disk).admit(&Vec::from_iter((0..40).map(demand)));
    let estimator = Some(Estimator::new(&model.geometry()));
    let mut scheduler = Scheduler::new(
        Settings::default(),
        disk.best_effort_worst_case(),
        estimator,
    );
    let add = |stream: &qas::Admitted| scheduler.add(stream.terms).unwrap();
    let streams: Vec<_> = plan.unwrap().streams.iter().map(add).collect();
    let mut now = scheduler.start(Time::ZERO, &streams).unwrap();

    let (mut drive, mut random) = (Drive::new(model, 1), fastrand::Rng::with_seed(1));
    let mut request = || Request {
        token: (),
        position: Bytes::mib(random.u64(..17_000)),
        size: Bytes::kib(64),
        direction: Direction::Read,
    };
    let before = ALLOCATIONS.get();
    for turn in 0..20_000 {
        match scheduler.next(now) {
            Step::Period {
                stream, requests, ..
            } => {
                (0..requests).for_each(|_| scheduler.submit_to_stream(stream, request()).unwrap());
            }
            Step::Run(running) => {
                scheduler.prepare();
                _ = scheduler.submit(now, ClientId(turn % 300), request());
                let deadline = now + Duration::from_millis(turn % 90);
                _ = scheduler.submit_all_by(now, deadline, None, [request()].into_iter());
                now += drive.serve(now, running.position, running.size, running.direction);
                scheduler.complete(now);
            }
            Step::Drop(..) => {}
            Step::Idle { until } => now = until,
        }
    }
    assert!(before > 0 && scheduler.account(streams[0]).unwrap().done > 100);
    assert_eq!(ALLOCATIONS.get(), before);
}
