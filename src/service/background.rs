//! Long work, kept off the threads that serve slots.

use std::{io, thread};

use tokio::runtime::Handle;
use tokio::sync::oneshot;

/// Runs CPU-heavy `work` on a blocking thread of low priority, so that it delays no reader, and
/// returns its result. A panic in `work` is passed on to the caller.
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

/// Runs a task on a thread of its own, at the usual priority. The returned channel resolves when
/// the task ends, with an error if the task panicked. Dropping the channel cancels the task.
pub fn on_own_thread(
    name: &str,
    task: impl Future<Output = ()> + Send + 'static,
) -> io::Result<oneshot::Receiver<()>> {
    let (mut end, ended) = oneshot::channel();
    let watched = async move {
        tokio::select! {
            biased;
            () = task => {}
            () = end.closed() => {}
        }
        end.send(()).ok();
    };
    let runtime = Handle::current();
    let thread = thread::Builder::new().name(name.into());
    thread.spawn(move || runtime.block_on(watched))?;
    Ok(ended)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_task_on_its_own_thread_tells_how_it_ended() {
        let named = async { assert_eq!(thread::current().name(), Some("named")) };
        assert!(on_own_thread("named", named).unwrap().await.is_ok());
        let failing = async { panic!("as planned") };
        assert!(on_own_thread("failing", failing).unwrap().await.is_err());
    }

    #[tokio::test]
    async fn a_task_ends_when_no_one_waits_for_it() {
        let (held, released) = oneshot::channel::<()>();
        let endless = async move {
            let _held = held;
            std::future::pending().await
        };
        drop(on_own_thread("endless", endless).unwrap());
        assert!(released.await.is_err());
    }
}
