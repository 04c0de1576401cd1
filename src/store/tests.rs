//! The store's contract, on whichever database the environment names.

#[path = "../../tests/api/database.rs"]
mod database;

use serde_json::value::RawValue;

use super::*;
use crate::page::{Content, ContentStamp, Metadata, Milestones, Name, Page};
use crate::schedule::tests::window;
use crate::schedule::{ChannelId, PageId, Placement, Rules, Slot, Zone};
use database::Database;

const BRANCH: HistoryBranch = HistoryBranch {
    first_revision: 2,
    name: 1 << 52,
};

async fn open_store(database: &Database, purpose: Purpose) -> Result<Arc<dyn Store>> {
    open(&database.location.parse()?, purpose).await
}

/// Returns a head at `revision` whose other fields have large or unusual values.
fn head(revision: u64, last_page: u64) -> Head {
    let slot_duration = Default::default();
    let policy = "tight".into();
    let last_page = PageId(last_page);
    Head {
        max_channels: Some(9),
        broadcast: Some(u32::MAX),
        forgotten: Forgotten::default(),
        part_size: 1_000,
        epoch_us: 1 << 50,
        slot_duration,
        policy,
        revision,
        last_page,
        channels: 9,
        any_retired: true,
        is_off_policy: true,
        any_transmitter: true,
        digest: u64::MAX,
        final_mark: Slot(7),
        clock_us: 1 << 40,
    }
}

/// Returns a page with extreme values. Only a page with an even id has metadata, and only some
/// pages have rules.
fn row(id: u64) -> PageRow {
    let placement = Placement {
        channel: ChannelId(9),
        zone: Zone::General,
        splits: "3*2^30".parse().unwrap(),
        offset: 3_000_000_000,
    };
    let metadata = id.is_multiple_of(2).then(|| {
        Metadata::new(RawValue::from_string(r#"{"b": 1.0, "a": "\u0000"}"#.into()).unwrap())
            .unwrap()
    });
    let name = Name::new(&format!("päge '{id}")).unwrap();
    let first_slot = Slot(1 << 53);
    let rules = Rules {
        min_period: id.is_multiple_of(5).then(|| placement.leaf().period),
        on_channel: id.is_multiple_of(7).then_some(placement.channel),
    };
    let page = Page {
        id: PageId(id),
        name,
        window: window(u32::MAX),
        leaf: placement.leaf(),
        first_slot,
        life: Milestones::NONE.with_rules(rules).into(),
        metadata,
        content: ContentStamp::default(),
    };
    PageRow::new(page, &placement)
}

/// Collects the pages that `Store::read` visits for `since`.
async fn rows(store: &dyn Store, since: Since) -> Vec<PageRow> {
    let mut rows = Vec::new();
    let mut visit = |row| {
        rows.push(row);
        Ok(())
    };
    store.read(since, &mut visit).await.unwrap();
    rows
}

/// Opens a store with two revisions, and returns it with page 2's content. Revision 1 adds 300
/// pages. Revision 2 ends page 1, gives page 2 content and adds page 301.
async fn filled_store(database: &Database) -> (Arc<dyn Store>, Content) {
    let store = open_store(database, Purpose::Serve).await.unwrap();
    assert_eq!(store.lock().await.unwrap(), None);
    store
        .write(&Changes {
            added: (1..=300).map(row).collect(),
            ..Changes::default()
        })
        .await
        .unwrap();
    store
        .commit(&Changes::default(), &head(1, 300))
        .await
        .unwrap();
    let content = Content {
        version: 2,
        media_type: "a/b".into(),
        bytes: vec![0, 255],
    };
    let changes = Changes {
        audit: Vec::new(),
        prune_audit_through: None,
        forgotten: Vec::new(),
        uploads: Default::default(),
        added: vec![row(301)],
        updated: vec![
            (
                Page {
                    life: Milestones {
                        end_slot: Some(Slot(50)),
                        ..Milestones::NONE
                    }
                    .into(),
                    ..row(1).page
                },
                2,
            ),
            (
                Page {
                    content: ContentStamp::new(2, 3),
                    ..row(2).page
                },
                2,
            ),
        ],
        contents: vec![
            (
                PageId(2),
                Content {
                    version: 1,
                    ..Content::default()
                },
            ),
            (PageId(2), content.clone()),
        ],
        samples: [10, 20, 3_599, 3_600, 3_610, 7_300, 7_301]
            .map(|at_s| UsageSample {
                at_s,
                load: 0.1,
                ..UsageSample::default()
            })
            .into(),
        thin_samples_before_s: Some(7_200),
        inherited_contents: Vec::new(),
        branches: vec![BRANCH],
        anchor: Some(ClockAnchor {
            boot: "boot".into(),
            offset_us: -5,
        }),
    };
    store.write(&changes).await.unwrap();
    store
        .commit(&Changes::default(), &head(2, 301))
        .await
        .unwrap();
    (store, content)
}

#[tokio::test]
async fn what_is_committed_reads_back_whole_or_since_a_revision() {
    let database = Database::new().await;
    let (store, content) = filled_store(&database).await;
    store.check().await.unwrap();
    assert_eq!(store.head().await.unwrap(), head(2, 301));
    assert_eq!(
        rows(&*store, Since::default()).await[2..],
        (3..=301).map(row).collect::<Vec<_>>()
    );
    assert_eq!(
        rows(
            &*store,
            Since {
                horizon: Slot(50),
                ..Since::default()
            }
        )
        .await[0]
            .page
            .id,
        PageId(2)
    );
    let mut changed_rows = rows(
        &*store,
        Since {
            revision: 1,
            last_page: PageId(300),
            horizon: Slot(0),
        },
    )
    .await;
    changed_rows[..2].sort_by_key(|row| row.page.id);
    assert_eq!(
        changed_rows
            .iter()
            .map(|row| row.page.id.0)
            .collect::<Vec<_>>(),
        [1, 2, 301]
    );
    assert_eq!(
        store.page(PageId(1)).await.unwrap().unwrap().life.end_slot,
        Some(Slot(50))
    );
    assert_eq!(
        store
            .page(PageId(4))
            .await
            .unwrap()
            .unwrap()
            .metadata
            .unwrap()
            .json()
            .get(),
        r#"{"b": 1.0, "a": "\u0000"}"#
    );
    assert_eq!(
        (
            store.content(PageId(2)).await.unwrap(),
            store.content(PageId(3)).await.unwrap()
        ),
        (Some(content), None)
    );
    let times = async |from_s, step_s| {
        store
            .samples(from_s, step_s)
            .await
            .unwrap()
            .iter()
            .map(|sample| sample.at_s)
            .collect::<Vec<_>>()
    };
    assert_eq!(times(0, 1).await, [3_599, 3_610, 7_300, 7_301]);
    assert_eq!(times(5_000, 10).await, [3_610, 7_301]);
}

#[tokio::test]
async fn what_is_not_committed_is_never_seen() {
    let database = Database::new().await;
    let (store, _) = filled_store(&database).await;
    let add = async |id| {
        store
            .write(&Changes {
                added: vec![row(id)],
                ..Changes::default()
            })
            .await
    };
    add(302).await.unwrap();
    assert_eq!(store.page(PageId(302)).await.unwrap(), None);
    store.unlock().await;
    add(303).await.unwrap();
    add(1).await.unwrap_err();
    // A commit may go to the database in one piece, and must still stop at its first error.
    store
        .commit(
            &Changes {
                added: vec![row(1)],
                ..Changes::default()
            },
            &head(9, 9),
        )
        .await
        .unwrap_err();
    assert_eq!(store.lock().await.unwrap(), Some(head(2, 301)));
    store
        .commit(&Changes::default(), &head(3, 301))
        .await
        .unwrap();
    assert_eq!(rows(&*store, Since::default()).await.len(), 301);
}

#[tokio::test]
async fn an_export_keeps_everything_and_needs_an_empty_target() {
    let first = Database::sqlite();
    let second = Database::new().await;
    let third = Database::sqlite();
    let (original, content) = filled_store(&first).await;
    let between = open_store(&second, Purpose::Fill).await.unwrap();
    let back = open_store(&third, Purpose::Fill).await.unwrap();
    original.export(&*between).await.unwrap();
    assert_eq!(between.export(&*back).await.unwrap(), head(2, 301));
    assert_eq!(
        rows(&*back, Since::default()).await,
        rows(&*original, Since::default()).await
    );
    assert_eq!(back.content(PageId(2)).await.unwrap(), Some(content));
    assert_eq!(
        back.samples(0, 1).await.unwrap(),
        original.samples(0, 1).await.unwrap()
    );
    assert!(
        original
            .export(&*between)
            .await
            .unwrap_err()
            .to_string()
            .contains("holds")
    );
    assert!(!third.folder.path().join("lacecast.db-wal").exists());
}

#[tokio::test]
async fn a_copy_keeps_clear_of_a_server_and_the_check_finds_lost_rows() {
    let database = Database::new().await;
    let (store, _) = filled_store(&database).await;
    assert!(
        format!(
            "{:#}",
            open_store(&database, Purpose::Drain).await.err().unwrap()
        )
        .contains("another lacecast process")
    );
    database.run("DELETE FROM pages WHERE id = 7").await;
    assert!(
        store
            .read(Since::default(), &mut |_| Ok(()))
            .await
            .unwrap_err()
            .to_string()
            .contains("300 rows for 301")
    );
    database.run("DELETE FROM contents").await;
    assert!(
        store
            .check()
            .await
            .unwrap_err()
            .to_string()
            .contains("page 2 is damaged")
    );
}

#[tokio::test]
async fn history_branches_are_copied_and_the_anchor_stays_with_its_machine() {
    let database = Database::new().await;
    let (store, content) = filled_store(&database).await;
    let target = Database::sqlite();
    let copy = open_store(&target, Purpose::Fill).await.unwrap();
    store.export(&*copy).await.unwrap();
    assert_eq!(
        copy.read(Since::default(), &mut |_| Ok(()))
            .await
            .unwrap()
            .branches,
        [BRANCH]
    );
    assert_eq!(store.clock_anchor().await.unwrap().unwrap().offset_us, -5);
    assert_eq!(copy.clock_anchor().await.unwrap(), None);
    assert_eq!(
        store.contents(&[PageId(3), PageId(2)]).await.unwrap(),
        [(PageId(2), content)]
    );
    assert_eq!(store.revision().await.unwrap(), 2);
}

#[tokio::test]
async fn one_revision_can_update_more_pages_than_a_block_holds() {
    let database = Database::new().await;
    let (store, content) = filled_store(&database).await;
    let added = Changes {
        added: (302..=2_500).map(row).collect(),
        ..Changes::default()
    };
    store.commit(&added, &head(3, 2_500)).await.unwrap();
    let changed = |id| {
        let milestones = Milestones {
            from: Some(Slot(0)),
            end_slot: Some(Slot(id)),
            keeps_leaf: true,
            replaces: Some(PageId(1)),
            replaced_by: Some(PageId(2)),
            ..Milestones::clone(&row(id).page.life)
        };
        Page {
            life: milestones.into(),
            first_slot: Slot(9),
            metadata: row(id + 1).page.metadata,
            ..row(id).page
        }
    };
    let changes = Changes {
        updated: [(row(3).page, 4)]
            .into_iter()
            .chain((3..=2_500).map(|id| (changed(id), 4)))
            .collect(),
        inherited_contents: vec![
            (PageId(7), PageId(2)),
            (PageId(8), PageId(2)),
            (PageId(9), PageId(2)),
        ],
        ..Changes::default()
    };
    store.commit(&changes, &head(4, 2_500)).await.unwrap();
    let changed_rows = rows(
        &*store,
        Since {
            revision: 3,
            last_page: PageId(2_500),
            horizon: Slot(0),
        },
    )
    .await;
    assert!(
        changed_rows
            .into_iter()
            .map(|row| row.page)
            .eq((3..=2_500).map(changed))
    );
    assert_eq!(store.content(PageId(9)).await.unwrap(), Some(content));
    let after_their_ends = Since {
        horizon: Slot(9_999),
        ..Since::default()
    };
    assert_eq!(
        rows(&*store, after_their_ends).await.len(),
        2_499,
        "they keep their leaves"
    );
}

#[tokio::test]
async fn a_lone_page_is_stored_with_its_head_or_not_at_all() {
    let database = Database::sqlite();
    let (store, _) = filled_store(&database).await;
    let adding = |id: u64| Changes {
        added: vec![row(id)],
        ..Changes::default()
    };
    store.commit(&adding(302), &head(3, 302)).await.unwrap();
    // A page with an odd id has only base columns, so it takes the single-statement path.
    store.commit(&adding(303), &head(4, 303)).await.unwrap();
    database.run("CREATE TRIGGER spoil BEFORE INSERT ON lacecast BEGIN SELECT raise(ABORT, 'no head'); END").await;
    let failure = store.commit(&adding(305), &head(5, 305)).await.unwrap_err();
    assert_eq!(failure.to_string(), "no head");

    let since = Since {
        revision: 3,
        last_page: PageId(302),
        ..Since::default()
    };
    assert_eq!(rows(&*store, since).await, [row(303)]);
    assert_eq!(store.head().await.unwrap(), head(4, 303));
    assert_eq!(database.count("SELECT count(*) FROM pages").await, 303);
}
