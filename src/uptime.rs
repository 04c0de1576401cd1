//! A monotonic clock, which is not affected when someone sets the time of day.

/// A monotonic clock: a function that returns the microseconds since some fixed moment. The program
/// uses `now_us`, and simulations supply a fake one.
pub type Uptime = fn() -> u64;

/// Returns the microseconds since the machine booted. Unlike `Instant`, this clock keeps counting
/// while the machine is suspended.
#[cfg(target_os = "linux")]
pub fn now_us() -> u64 {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::Boottime);
    time.tv_sec as u64 * 1_000_000 + time.tv_nsec as u64 / 1_000
}

/// Returns the microseconds since this function was first called in this process.
#[cfg(not(target_os = "linux"))]
pub fn now_us() -> u64 {
    static START: std::sync::LazyLock<std::time::Instant> =
        std::sync::LazyLock::new(std::time::Instant::now);
    START.elapsed().as_micros() as u64
}

/// Returns an id of the machine's current boot. Readings of `now_us` can be compared if they were
/// taken under the same id. `None` if the system does not provide one.
pub fn boot_id() -> Option<String> {
    let id = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
    Some(id.trim().to_owned())
}
