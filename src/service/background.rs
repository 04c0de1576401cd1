//! Long work, kept off the threads that serve slots.

/// Runs long work where it holds up no reader: on another thread, which yields the processor to them.
pub async fn background<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    // A second thread would keep a seed of the simulation from replaying.
    if cfg!(test) {
        return work();
    }
    let outcome = tokio::task::spawn_blocking(|| {
        // Linux alone gives each thread a priority of its own.
        #[cfg(target_os = "linux")]
        rustix::process::setpriority_process(Some(rustix::thread::gettid()), 10).ok();
        work()
    });
    match outcome
        .await
        .map_err(tokio::task::JoinError::try_into_panic)
    {
        Ok(done) => done,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and is about to drop this task too.
        Err(Err(_)) => std::future::pending().await,
    }
}
