//! Bisection over whole numbers.

/// Returns a number above `low` and up to `high` for which `holds`, and for whose predecessor it
/// does not. It is the lowest such number if `holds` never fails again once it has held.
///
/// `holds` is assumed to fail for `low` and to hold for `high`, and is called for neither.
pub fn bisect(mut low: u32, mut high: u32, holds: impl Fn(u32) -> bool) -> u32 {
    while high - low > 1 {
        let middle = low.midpoint(high);
        if holds(middle) {
            high = middle;
        } else {
            low = middle;
        }
    }
    high
}
