//! Random requests of a user who keeps a list of pages or publishes files.

use std::sync::Arc;

use fastrand::Rng;

use super::{new_page, upload};
use crate::file::FilePath;
use crate::page::{Content, Moment, NewPage, Page};
use crate::schedule::tests::window;
use crate::schedule::{ChannelId, Period, Slot};
use crate::service::{ApplyOptions, Committed, FileChange, NewFile, Rejection, Service, View};
use crate::units::Loss;

pub fn content(rng: &mut Rng) -> Content {
    Content {
        bytes: vec![rng.u8(..4)],
        ..Content::default()
    }
}

/// A random list to apply. It draws on few names, so that a page is often changed again during its
/// handover.
pub fn list(rng: &mut Rng, view: &View) -> (Vec<NewPage>, ApplyOptions) {
    let moment = |slots_ahead: u64| Moment {
        slot: Slot(view.current_slot.0 + slots_ahead),
        slots_early: 0,
        is_relative: false,
    };
    let names = rng.choice([4, 20, 60]).unwrap();
    let mut pages = Vec::new();
    for name in rng.choose_multiple(0..names, 1 + rng.clone().usize(..4)) {
        let mut page = new_page(&format!("p{name}"), rng.u32(2..40));
        let start = if rng.u8(..8) == 0 { rng.u64(..80) } else { 0 };
        page.from = (start > 0).then(|| moment(start));
        let longest_span = rng.choice([20, 120]).unwrap();
        page.until = (rng.u8(..4) == 0).then(|| moment(start + rng.u64(1..longest_span)));
        page.content = (rng.u8(..3) == 0).then(|| Arc::new(content(rng)));
        pages.push(page);
    }
    let applying = ApplyOptions {
        prune: rng.u8(..12) == 0,
        prefix: format!("p{}", rng.u8(1..6)),
    };
    (pages, applying)
}

/// Gives about half of the pages an exact period, a shortest period or a channel.
pub fn add_rules(rng: &mut Rng, pages: &mut [NewPage]) {
    for page in pages {
        page.rules.min_period = match rng.u8(..6) {
            0 => Some(page.window.into()),
            1 => Period::new(rng.u32(1..=page.window.get())),
            _ => None,
        };
        page.rules.on_channel = (rng.u8(..5) == 0).then(|| ChannelId(rng.u32(1..=4)));
    }
}

/// Returns the strands of the file that was put on air or removed.
pub async fn change_file(service: Service, rng: Rng) -> Result<Committed<Vec<Page>>, Rejection> {
    let change = put_or_remove_file(service.clone(), rng).await?;
    let (view, mut strands) = (service.current.view(), Vec::new());
    for id in change.value.file.pages() {
        let mut strand = service.page(&view, id).await?;
        if let Some(end) = change.value.end_slot {
            strand.retire(end);
        }
        strands.push(strand);
    }
    Ok(change.map(|_| strands))
}

async fn put_or_remove_file(
    service: Service,
    mut rng: Rng,
) -> Result<Committed<FileChange>, Rejection> {
    let path = FilePath::new(&format!("p{}", rng.u8(..3))).unwrap();
    if rng.u8(..4) == 0 {
        return service.remove_file(path, Box::new(|_| true)).await;
    }
    let asked = NewFile {
        risk: Default::default(),
        traits: Default::default(),
        path,
        media_type: "text/plain".into(),
        window: window(rng.u32(10..40)),
        loss: Loss::NONE,
        condition: Box::new(|_| true),
    };
    upload(&service, asked, &vec![0; rng.usize(..12_000)]).await
}
