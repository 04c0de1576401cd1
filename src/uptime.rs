//! The machine's own time, which no one can set.

/// Microseconds from some fixed moment. Simulations bring their own.
pub type Uptime = fn() -> u64;

/// Unlike `Instant`, this goes on while the machine is suspended.
#[cfg(target_os = "linux")]
pub fn now_us() -> u64 {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::Boottime);
    time.tv_sec as u64 * 1_000_000 + time.tv_nsec as u64 / 1_000
}

#[cfg(not(target_os = "linux"))]
pub fn now_us() -> u64 {
    static START: std::sync::LazyLock<std::time::Instant> =
        std::sync::LazyLock::new(std::time::Instant::now);
    START.elapsed().as_micros() as u64
}

/// Stays the same for as long as `now_us` counts from the same moment, where the system can tell.
pub fn boot_id() -> Option<String> {
    let id = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
    Some(id.trim().to_owned())
}
