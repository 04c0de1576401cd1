//! The dashboard is embedded by a macro that cannot see a new file by itself.

fn main() {
    println!("cargo::rerun-if-changed=src/dashboard/assets");
}
