//! An export's reservation, and what becomes of it and its clients when a service is restarted.

use std::thread;
use std::time::Duration;

use serde_json::Value;

use super::client::*;
use super::{EXPORT, SIZE};
use crate::qasd::{MODELLED, noise, start};
use crate::rig::{Rig, signal};

/// Their places among the services.
const QASD: usize = 0;
pub const LINUX_STUB: usize = 1;

pub fn reserved() -> String {
    format!("{MODELLED}{EXPORT}bandwidth = '1 MiB/s'\nperiod = '250ms'\nrequest_size = '64KiB'\n")
}

/// The status, once it shows the export's stream and this generation of a service.
pub fn status_with(rig: &Rig, service: usize, generation: u32) -> Value {
    let status = (0..3000).find_map(|_| {
        thread::sleep(Duration::from_millis(20));
        let output = rig.drops("status --json").output().unwrap();
        let status: Value = serde_json::from_slice(&output.stdout).unwrap();
        let is_back = status["services"][service]["generation"] == generation;
        (is_back && status["streams"][0]["name"] == "nbd:vm").then_some(status)
    });
    status.expect("the reservation does not come back")
}

pub fn kill(status: &Value, service: usize) {
    signal(
        "KILL",
        status["services"][service]["pid"].as_u64().unwrap() as u32,
    );
}

#[test]
fn connections_share_the_exports_one_reservation() {
    let (rig, up, image) = start(&reserved());
    let mut clients = [(); 2].map(|()| Client::to(&rig, "vm"));
    for client in &mut clients {
        let before = rig.json("status")["streams"][0]["bytes"].clone();
        client.send(&request(READ, 0, 0, SIZE).repeat(2));
        for _ in 0..2 {
            assert!(client.reply() == (0, 0) && client.take(SIZE) == image);
        }
        assert_ne!(rig.json("status")["streams"][0]["bytes"], before);
    }
    let status = rig.json("status");
    assert_eq!(status["streams"].as_array().unwrap().len(), 1);
    assert_eq!(status["exports"][0]["bandwidth"], 1 << 20);
    assert_eq!(status["exports"][0]["connections"], 2);
    up.stop();
}

#[test]
fn a_client_never_notices_that_qasd_is_killed() {
    let (rig, up, mut image) = start(&reserved());
    let [mut busy, mut halfway] = [(); 2].map(|()| Client::to(&rig, "vm"));
    let data = noise(2, SIZE / 2);
    halfway.send(&[request(WRITE, 1, SIZE - 8192, 8192), vec![5; 4000]].concat());
    image[SIZE - 8192..].fill(5);
    image[3..3 + data.len()].copy_from_slice(&data);

    let first = status_with(&rig, QASD, 1);
    busy.send(&[&request(WRITE | FUA, 1, 3, data.len()), &data[..]].concat());
    kill(&first, QASD);
    assert_eq!(busy.reply(), (0, 1));

    let second = status_with(&rig, QASD, 2);
    busy.send(&request(READ, 2, 0, SIZE - 8192));
    kill(&second, QASD);
    assert!(busy.reply() == (0, 2) && image.starts_with(&busy.take(SIZE - 8192)));
    halfway.send(&[5; 4192]);
    assert_eq!(halfway.reply(), (0, 1));
    up.stop();
    assert!(rig.read("disk.img") == image);
}

#[test]
fn an_idle_export_gets_its_reservation_back_whichever_service_is_killed() {
    let (rig, up, image) = start(&reserved());
    for service in [QASD, LINUX_STUB] {
        kill(&status_with(&rig, service, 1), service);
        status_with(&rig, service, 2);
    }
    assert_eq!(Client::to(&rig, "").read(0, 100), image[..100]);
    up.stop();
}
