//! The `lacecast` program.

/// Serving a slot is mostly small allocations, and pages are freed on other threads than made them.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    lacecast::cli::main()
}
