//! The points between two steps on the disk, at which the tests can kill the receiver.

#[cfg(test)]
thread_local! {
    /// How many points this thread passes before it is killed, if it is to be.
    pub static POINTS_LEFT: std::cell::Cell<Option<u32>> = const { std::cell::Cell::new(None) };
}

/// The panic payload with which a test simulates killing the receiver.
#[cfg(test)]
pub struct Killed;

/// Marks a point between two disk operations at which a test may kill the receiver. Does nothing
/// outside the tests.
pub fn crash_point() {
    #[cfg(test)]
    if let Some(left) = POINTS_LEFT.get() {
        POINTS_LEFT.set(left.checked_sub(1));
        if left == 0 {
            std::panic::resume_unwind(Box::new(Killed));
        }
    }
}
