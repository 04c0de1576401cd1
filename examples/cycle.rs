//! Places pages with the library alone, and prints one cycle of each channel.
//!
//!     cargo run --example cycle

use lacecast::schedule::{ChannelId, PageId, Policy, Refusal, Rules, Schedule, Slot, Window};
use num_integer::lcm;

fn main() -> Result<(), Refusal> {
    let window = |slots| Window::new(slots).expect("a window has at least one slot");
    // The beacon's shortest period equals its window, so it goes out in exactly every third slot.
    let exact = Rules::NONE.with_min_period(window(3).into());
    let pages = [
        ("news", window(2), Rules::NONE),
        ("weather", window(4), Rules::NONE),
        ("tides", window(5), Rules::NONE),
        ("beacon", window(3), exact),
    ];

    let mut schedule = Schedule::new(Policy::Dynamic);
    let mut leaves = Vec::new();
    for (id, (name, window, rules)) in (0..).zip(pages) {
        let leaf = schedule.place_with_rules(PageId(id), window, rules)?;
        let (window, period) = (window.get(), leaf.period.get());
        println!("{name}: window {window}, period {period}");
        leaves.push(leaf);
    }

    for channel in (1..=schedule.channels()).map(ChannelId) {
        // A channel repeats after the least common multiple of its periods.
        let on_channel = leaves.iter().filter(|leaf| leaf.channel == channel);
        let length = on_channel.fold(1, |length, leaf| lcm(length, leaf.period.get().into()));
        let cycle: Vec<&str> = (0..length)
            .map(|slot| schedule.page_at(channel, Slot(slot)))
            .map(|page| page.map_or("-", |id| pages[id.0 as usize].0))
            .collect();
        println!("channel {}: {}", channel.0, cycle.join(" "));
    }
    Ok(())
}
