//! `drops status`: services, disks and streams, once.

use linux_stub::ExportStatus;
use platform::{Namespace, process::About};
use qasd_api::{Account, DiskStatus, Grant, Served, StreamStatus};
use serde_json::{Value, json};
use units::{Time, milliseconds, show_duration};

use crate::failure::Outcome;
use crate::table::{Table, print_json, printable};

/// Of qasd's recent decisions, so many are shown to people. JSON has them all.
const DECISIONS_SHOWN: usize = 5;

pub fn show(namespace: &Namespace, json: bool) -> Outcome {
    platform::process::end_quietly_on_closed_pipe();
    let status = qasd_api::status(namespace)?;
    let dropsfs = dropsfs_api::Dropsfs::new(namespace);
    let (volume, rules) = (dropsfs.status().ok(), dropsfs.rules().ok());
    let stub = linux_stub::status(namespace)?;
    let services: Vec<About> = [
        Some(status.service),
        volume.as_ref().map(|volume| volume.service.clone()),
        stub.as_ref().map(|stub| stub.service.clone()),
    ]
    .into_iter()
    .flatten()
    .collect();
    let streams = &status.streams;
    let exports = stub.as_ref().map_or(&[][..], |stub| &stub.exports);
    let mount = stub.as_ref().and_then(|stub| stub.mount.as_ref());
    if json {
        return print_json(&json!({
            "services": services,
            "disks": status.disks.iter().map(|disk| disk_json(disk, streams)).collect::<Value>(),
            "volume": volume.as_ref().map(volume_json),
            "mount": mount,
            "rules": rules,
            "streams": streams.iter().map(admitted_json).collect::<Value>(),
            "exports": exports,
        }));
    }

    let mut table = Table::new(&["service", "pid", "generation"]);
    for service in &services {
        table.row(&[&service.name, &service.pid, &service.generation]);
    }
    print!("{table}");
    for About { name, warnings, .. } in &services {
        warnings
            .iter()
            .for_each(|warning| println!("warning for {name}: {warning}"));
    }
    println!();
    for disk in &status.disks {
        print_disk(disk, streams);
    }
    volume.iter().for_each(print_volume);
    if !exports.is_empty() {
        println!("{}", export_table(exports));
    }
    match streams.is_empty() {
        true => println!("No stream is admitted."),
        false => print!("{}", stream_table(streams)),
    }
    super::rules::print(&rules.unwrap_or_default(), mount);
    Ok(())
}

fn print_volume(volume: &dropsfs_api::Status) {
    println!(
        "dropsfs:/ is on {}: {} of {} free, and {} claimed by recordings",
        volume.device, volume.free, volume.size, volume.claimed
    );
    if let Some(reason) = &volume.read_only {
        println!("  It is read-only: {reason}");
    }
    println!();
}

fn volume_json(volume: &dropsfs_api::Status) -> Value {
    json!({
        "device": volume.device,
        "size": volume.size,
        "free": volume.free,
        "claimed": volume.claimed,
        "free_inodes": volume.free_inodes,
        "journaled": volume.journaled,
        "read_only": volume.read_only,
    })
}

fn print_disk(disk: &DiskStatus, streams: &[StreamStatus]) {
    let line = |label: &str, text: String| println!("  {label:<12} {}", printable(&text));
    println!("{} is {}", disk.name, printable(&disk.device));
    line(
        "size",
        format!("{} in sectors of {}", disk.size, disk.sector),
    );
    for part in &disk.partitions {
        line(
            "partition",
            format!("{}, {} from {}", part.name, part.size, part.start),
        );
    }
    line("timing", disk.timing.clone());
    if let Some(on) = disk.write_cache {
        line("write cache", if on { "on" } else { "off" }.into());
    }
    line(
        "scheduler",
        format!("{}, with policy {}", disk.scheduler, disk.policy),
    );
    line(
        "reserved",
        format!("{:.1}% of its time", disk.reserved * 100.0),
    );
    line(
        "served",
        format!(
            "{} requests, {}, {} errors",
            disk.requests, disk.bytes, disk.errors
        ),
    );
    let load = &disk.best_effort;
    let [p50, p99, max] = [load.p50, load.p99, load.max].map(show_duration);
    line(
        "best effort",
        format!(
            "{} requests; median {p50}, 99% within {p99}, longest {max}",
            load.requests
        ),
    );
    line(
        "overruns",
        match disk.overruns {
            0 => "no request has taken longer than its worst case".into(),
            count => format!(
                "{count} requests took longer than their worst case, by up to {}",
                show_duration(disk.worst_overrun)
            ),
        },
    );
    for decision in &disk.recent[disk.recent.len().saturating_sub(DECISIONS_SHOWN)..] {
        line(
            "recent",
            format!(
                "{} ago, {} for {}: {} {}",
                show_duration(disk.now - decision.start),
                show_duration(decision.took),
                served(decision.served, streams),
                decision.direction,
                decision.size,
            ),
        );
    }
    for warning in &disk.warnings {
        line("warning", warning.clone());
    }
    println!();
}

fn export_table(exports: &[ExportStatus]) -> Table {
    let mut table = Table::new(&[
        "export",
        "device",
        "address",
        "access",
        "connections",
        "reserved",
    ]);
    for export in exports {
        let reserved = export.bandwidth.map(|bandwidth| bandwidth.to_string());
        table.row(&[
            &export.name,
            &export.device,
            &export.address,
            &if export.read_only {
                "read"
            } else {
                "read, write"
            },
            &export.connections,
            &reserved
                .as_deref()
                .or(export.refusal.as_deref())
                .unwrap_or("nothing"),
        ]);
    }
    table
}

fn stream_table(streams: &[StreamStatus]) -> Table {
    let mut table = Table::new(&[
        "stream",
        "disk",
        "state",
        "bandwidth",
        "in each period",
        "promised",
        "achieved",
        "due",
        "gaps",
    ]);
    for StreamStatus {
        name,
        disk,
        running,
        grant,
        account,
    } in streams
    {
        table.row(&[
            name,
            disk,
            &if *running {
                grant.direction.to_string()
            } else {
                "stopped".into()
            },
            &grant.bandwidth(),
            &format!(
                "{} × {} in {}",
                grant.requests,
                grant.request_size,
                show_duration(grant.period)
            ),
            &grant.quality,
            &format!("{:.2}%", account.achieved_quality() * 100.0),
            &account.due,
            &account.gaps,
        ]);
    }
    table
}

fn served(served: Served, streams: &[StreamStatus]) -> &str {
    match served {
        Served::BestEffort => "best effort",
        Served::Deadline => "a deadline",
        Served::Stream(id) => (streams.iter().find(|stream| stream.grant.id == id))
            .map_or("a stream that has left", |stream| &stream.name),
    }
}

fn disk_json(disk: &DiskStatus, streams: &[StreamStatus]) -> Value {
    let recent = disk.recent.iter().map(|decision| {
        json!({
            "start_ms": milliseconds(decision.start - Time::ZERO),
            "took_ms": milliseconds(decision.took),
            "served": served(decision.served, streams),
            "direction": decision.direction,
            "at": decision.at,
            "size": decision.size,
            "overran": decision.overran,
        })
    });
    json!({
        "name": disk.name,
        "device": disk.device,
        "size": disk.size,
        "sector": disk.sector,
        "partitions": disk.partitions,
        "timing": disk.timing,
        "scheduler": disk.scheduler,
        "policy": disk.policy,
        "write_cache": disk.write_cache,
        "reserved": disk.reserved,
        "uptime_ms": milliseconds(disk.now - Time::ZERO),
        "busy_ms": milliseconds(disk.busy),
        "requests": disk.requests,
        "bytes": disk.bytes,
        "errors": disk.errors,
        "overruns": disk.overruns,
        "worst_overrun_ms": milliseconds(disk.worst_overrun),
        "best_effort": {
            "requests": disk.best_effort.requests,
            "bytes": disk.best_effort.bytes,
            "p50_ms": milliseconds(disk.best_effort.p50),
            "p99_ms": milliseconds(disk.best_effort.p99),
            "max_ms": milliseconds(disk.best_effort.max),
        },
        "recent": recent.collect::<Value>(),
        "warnings": disk.warnings,
    })
}

fn admitted_json(stream: &StreamStatus) -> Value {
    let mut fields = stream_json(&stream.name, &stream.grant, &stream.account);
    fields["disk"] = json!(stream.disk);
    fields["running"] = json!(stream.running);
    fields
}

pub fn stream_json(name: &str, grant: &Grant, account: &Account) -> Value {
    json!({
        "name": name,
        "direction": grant.direction,
        "requests": grant.requests,
        "request_size": grant.request_size,
        "period_ms": milliseconds(grant.period),
        "quality": grant.quality,
        "reservation_ms": milliseconds(grant.reservation),
        "bytes": account.bytes,
        "due": account.due,
        "done": account.done,
        "gaps": account.gaps,
        "errors": account.errors,
        "achieved_quality": account.achieved_quality(),
    })
}
