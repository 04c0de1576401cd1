//! The migrations and the dashboard are embedded by macros that cannot see a changed folder.

fn main() {
    println!("cargo::rerun-if-changed=migrations");
    println!("cargo::rerun-if-changed=src/dashboard/assets");
}
