//! The `lacecast` program.

/// The mimalloc allocator. It suits the server, because serving a slot is mostly small allocations,
/// and pages are freed on other threads than the ones that made them.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    lacecast::cli::main()
}
