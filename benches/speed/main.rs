//! Speed and memory of the release binary, each as a ratio to a baseline in the same run.
//!
//!     cargo bench --bench speed                  every part but `huge`, `postgres`, `release` and
//!                                                `providers`
//!     cargo bench --bench speed -- slots air     some parts
//!
//! It needs Linux, wrk, nginx, rsync and udpcast. All traffic stays on loopback, or in network
//! namespaces of its own.

mod air;
mod baselines;
mod changes;
#[path = "../../tests/api/database.rs"]
#[expect(dead_code, reason = "shared with the tests")]
mod database;
mod file_sets;
mod fill;
mod film;
mod folders;
#[path = "../../tests/api/harness.rs"]
#[expect(dead_code, reason = "shared with the tests")]
mod harness;
mod large_files;
mod load;
mod polling;
mod reads;
mod receiver;
mod release;
mod report;
mod scale;
mod signing;
mod throughput;
mod workload;
mod writes;

/// The baselines get the allocator that the server has.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[tokio::main]
async fn main() {
    if let Ok(body) = std::env::var(baselines::BARE_BODY) {
        return baselines::serve_bare(body).await;
    }
    let mut parts: Vec<String> = std::env::args()
        .skip(1)
        .filter(|argument| argument != "--bench")
        .collect();
    if parts.is_empty() {
        parts = [
            "slots",
            "polling",
            "latency",
            "lists",
            "overview",
            "writes",
            "bulk",
            "restart",
            "scale",
            "rules",
            "apply",
            "compact",
            "plan",
            "air",
            "throughput",
            "files",
            "loss",
            "large",
            "folders",
            "overtaking",
            "receiver",
            "fill",
            "new",
            "extras",
            "signing",
            "film",
        ]
        .map(String::from)
        .into();
    }
    for part in parts {
        println!("\n{part}");
        match part.as_str() {
            "slots" => reads::slots().await,
            "polling" => polling::with_content().await,
            "latency" => reads::latency().await,
            "lists" => reads::lists().await,
            "overview" => reads::overview().await,
            "writes" => writes::single().await,
            "bulk" => writes::bulk().await,
            "restart" => writes::restart().await,
            "scale" => scale::service(100_000, 3, &workload::Windows::ALL).await,
            "huge" => scale::service(1_000_000, 1, &[workload::Windows::AllDifferent]).await,
            "rules" => scale::rules().await,
            "apply" => changes::unchanged_list().await,
            "compact" => changes::compaction().await,
            "plan" => scale::plan().await,
            "air" => air::lateness().await,
            "throughput" => throughput::throughput().await,
            "files" => file_sets::fit_and_churn().await,
            "loss" => file_sets::reserved_for_loss().await,
            "large" => large_files::large().await,
            "folders" => folders::beside_rsync().await,
            "overtaking" => folders::overtaking().await,
            "receiver" => receiver::ten_times_the_files().await,
            "fill" => fill::waits().await,
            "new" => fill::new_files().await,
            "extras" => fill::cost().await,
            "signing" => signing::cost().await,
            "film" => film::planning().await,
            "release" => release::side_by_side(false).await,
            "providers" => release::side_by_side(true).await,
            "postgres" => writes::postgres().await,
            _ => panic!("there is no such part; see benches/speed/main.rs"),
        }
    }
}
