//! The kernel's resource counters for this process. They need Linux.

use anyhow::{Context, Result};

fn counter(file: &str, name: &str) -> Result<u64> {
    let text = std::fs::read_to_string(format!("/proc/self/{file}"))?;
    let line = text.lines().find_map(|line| line.strip_prefix(name));
    let line = line.with_context(|| format!("the kernel gives no {name}"))?;
    Ok(line.trim_end_matches("kB").trim().parse()?)
}

/// The process's peak resident set size.
pub fn peak_rss_mib() -> Result<u64> {
    Ok(counter("status", "VmHWM:")? / 1024)
}

/// The bytes that the process has caused to be written to a device.
pub fn written_bytes() -> Result<u64> {
    Ok(counter("io", "write_bytes:")?.saturating_sub(counter("io", "cancelled_write_bytes:")?))
}

/// The CPU time of all the process's threads, in user and kernel mode.
pub fn processor_seconds() -> Result<f64> {
    /// The kernel reports these times in hundredths of a second on every common platform.
    const TICKS_PER_SECOND: f64 = 100.0;
    let text = std::fs::read_to_string("/proc/self/stat")?;
    let (_, fields) = text.rsplit_once(')').context("the kernel gives no times")?;
    let times = fields.split_whitespace().skip(11).take(2);
    Ok(times.map(str::parse::<f64>).sum::<Result<f64, _>>()? / TICKS_PER_SECOND)
}
