//! Ten times the pages, and pages with rules.

use std::time::Instant;

use crate::harness::{Database, finish, lacecast};
use crate::report::{LONG_ROUNDS, Target, ratio, rounds};
use crate::workload::{MILLION, Windows, fill, fill_with, resident_bytes, start};

pub async fn service(pages: u64, count: usize, kinds: &[Windows]) {
    for policy in ["dynamic", "tight"] {
        for &windows in kinds {
            let measure = async |pages| {
                let database = Database::sqlite();
                let server = start(&database, &["--policy", policy]).await;

                [
                    fill(&server, windows, pages).await,
                    resident_bytes(&server) / 1e6,
                ]
            };
            let round = async || {
                [measure(pages).await, measure(10 * pages).await]
                    .concat()
                    .try_into()
                    .unwrap()
            };
            let [time, memory, tenfold_time, tenfold_memory] = rounds(count, round).await;
            ratio(
                &format!(
                    "{policy}, {windows:?}: time, {} pages / {pages}",
                    10 * pages
                ),
                &tenfold_time,
                &time,
                "ms",
                Target::AtMost(13.0),
            );
            ratio(
                &format!("{policy}, {windows:?}: memory"),
                &tenfold_memory,
                &memory,
                "MB",
                Target::AtMost(11.0),
            );
        }
    }
}

/// A million pages with rules, against a million without and against a tenth as many.
pub async fn rules() {
    type Fields = fn(u64) -> String;
    let exact: Fields = |_| r#","min_period":"100%""#.into();
    let near: Fields = |_| r#","min_period":"90%""#.into();
    let pinned: Fields = |index| format!(r#","on_channel":{}"#, 1 + index % 500);
    for policy in ["dynamic", "tight"] {
        for (rule, windows, fields) in [
            ("exact", Windows::Round, exact),
            ("90%", Windows::Round, near),
            ("90%", Windows::AllDifferent, near),
            ("on_channel", Windows::Round, pinned),
        ] {
            let measure = async |pages, fields| {
                let database = Database::sqlite();
                let server = start(&database, &["--policy", policy]).await;
                fill_with(&server, windows, pages, fields).await
            };
            let [ruled, plain, tenth] = rounds(3, async || {
                [
                    measure(MILLION, fields).await,
                    measure(MILLION, |_| String::new()).await,
                    measure(MILLION / 10, fields).await,
                ]
            })
            .await;
            let what = |against| format!("{policy}, {windows:?}, {rule}: against {against}");
            ratio(&what("no rule"), &ruled, &plain, "ms", Target::AtMost(2.0));
            ratio(&what("a tenth"), &ruled, &tenth, "ms", Target::AtMost(12.0));
        }
    }
}

pub async fn plan() {
    for windows in [Windows::Round, Windows::AllDifferent] {
        let [small, large] = [100_000, 1_000_000].map(|pages| {
            (0..pages)
                .map(|index| format!("{}\n", windows.of(index)))
                .collect::<String>()
        });
        for algorithm in [
            "dynamic",
            "tight",
            "fixed:1",
            "fixed:8",
            "ladder:1,10,500,1000,5000,30000",
            "next-fit",
            "first-fit",
            "dedicated:8",
            "dedicated-dynamic",
        ] {
            let measure = async |file: &str| {
                let started = Instant::now();
                assert_eq!(
                    finish(
                        &mut lacecast(&["plan", "-", "--algorithm", algorithm]),
                        file
                    )
                    .await
                    .code,
                    Some(0)
                );
                started.elapsed().as_secs_f64() * 1e3
            };
            let [small, large] = rounds(LONG_ROUNDS, async || {
                [measure(&small).await, measure(&large).await]
            })
            .await;
            ratio(
                &format!("{windows:?}, {algorithm}"),
                &large,
                &small,
                "ms",
                Target::AtMost(15.0),
            );
        }
    }
}
