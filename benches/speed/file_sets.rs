//! How full files can make one channel, beside the `flute` crate's paced sender, and what loss
//! costs.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use fastrand::Rng;
use flute::core::{Oti, UDPEndpoint, alc};
use flute::sender::{
    CarouselRepeatMode, Config, ObjectDesc, PriorityQueue, Sender, TargetAcquisition,
    TransferConfig,
};
use reqwest::Method;

use crate::harness::{Answer, Api, Server, send};

const SETS: u64 = 20;
const FILES: usize = 30;
const PART: u64 = 1_400;

#[derive(Clone, Copy)]
struct File {
    size: u64,
    window_s: u64,
}

impl File {
    /// Sizes are log-normal, with mu 10.3 and sigma 1.8.
    fn draw(rng: &mut Rng) -> Self {
        let normal =
            (-2.0 * (1.0 - rng.f64()).ln()).sqrt() * (std::f64::consts::TAU * rng.f64()).cos();
        Self {
            size: (10.3 + 1.8 * normal).exp().ceil().min(1e8) as u64,
            window_s: [10, 30, 60, 120, 300, 600, 900, 1_800][rng.usize(..8)],
        }
    }

    fn parts(self) -> u64 {
        self.size.div_ceil(PART) + 1
    }

    fn load(self, slot_us: u64) -> f64 {
        (self.parts() * slot_us) as f64 / (self.window_s * 1_000_000) as f64
    }
}

/// Files, and the slot duration that gives them this load.
fn draw_set(rng: &mut Rng, load: f64) -> (Vec<File>, u64) {
    let files: Vec<_> = (0..FILES).map(|_| File::draw(rng)).collect();
    let slot_us = load / files.iter().map(|file| file.load(1)).sum::<f64>();
    (files, slot_us as u64)
}

async fn one_channel(policy: &str, slot_us: u64) -> Server {
    Server::new(&[
        "--policy",
        policy,
        "--slot-duration",
        &format!("{slot_us}us"),
        "--max-channels",
        "1",
    ])
    .await
}

async fn put(api: &Api, target: String, size: u64) -> Answer {
    send(
        api.request(Method::PUT, &format!("/v1/files/{target}"))
            .body(vec![0; size as usize]),
    )
    .await
}

/// Asks first, so that a refusal does not cut off a long body.
async fn is_accepted(api: &Api, name: usize, file: File) -> bool {
    let window = format!("{}s", file.window_s);
    let plan = serde_json::json!({"files": [{"path": name.to_string(), "size": file.size, "window": window}]});
    api.post("/v1/plan/files", plan).await.status == 200
        && put(api, format!("{name}?window={window}"), file.size)
            .await
            .expect(201)
            .is_object()
}

pub async fn fit_and_churn() {
    println!("  sets of {SETS} with no file refused or late    load 0.8   0.9  0.95");
    for sender in ["dynamic", "tight", "flute"] {
        print!("  {sender:<45}");
        for load in [0.8, 0.9, 0.95] {
            let mut served = 0;
            for seed in 0..SETS {
                let (files, slot_us) = draw_set(&mut Rng::with_seed(seed), load);
                served += u32::from(match sender {
                    "flute" => (1..=8).any(|step| {
                        flute_is_on_time(
                            &files,
                            slot_us,
                            load + (1.0 - load) * f64::from(step) / 9.0,
                        )
                    }),
                    policy => all_fit(&one_channel(policy, slot_us).await.api, &files).await,
                });
            }
            print!("{served:>6}");
        }
        println!();
    }
    for policy in ["dynamic", "tight"] {
        let (mut asked, mut refused) = (0, 0);
        for seed in 0..SETS {
            let answers = churn(policy, &mut Rng::with_seed(seed)).await;
            asked += answers.len();
            refused += answers.iter().filter(|is_accepted| !**is_accepted).count();
        }
        println!("  {policy}, churn at a load of up to 0.9: {refused} of {asked} refused");
    }
}

/// One at a time, in the order that they were drawn.
async fn all_fit(api: &Api, files: &[File]) -> bool {
    for (name, file) in files.iter().enumerate() {
        if !is_accepted(api, name, *file).await {
            return false;
        }
    }
    true
}

/// Offers new files, each after removing random ones until it keeps the load within 0.9.
async fn churn(policy: &str, rng: &mut Rng) -> Vec<bool> {
    let (first, slot_us) = draw_set(rng, 0.9);
    let server = one_channel(policy, slot_us).await;
    let later = std::iter::repeat_with(|| File::draw(rng)).filter(|file| file.load(slot_us) <= 0.9);
    let offered: Vec<_> = first.into_iter().chain(later.take(150)).collect();
    let mut on_air: Vec<(usize, File)> = Vec::new();
    let mut answers = Vec::new();
    for (name, file) in offered.into_iter().enumerate() {
        while on_air
            .iter()
            .map(|(_, other)| other.load(slot_us))
            .sum::<f64>()
            + file.load(slot_us)
            > 0.9
        {
            let (gone, _) = on_air.swap_remove(rng.usize(..on_air.len()));
            send(server.request(Method::DELETE, &format!("/v1/files/{gone}")))
                .await
                .expect(200);
        }
        answers.push(is_accepted(&server, name, file).await);
        if answers[name] {
            on_air.push((name, file));
        }
    }
    answers.split_off(FILES)
}

/// flute paces each file over `margin` of its window, and may send one part a slot for two of the
/// longest windows. Its own FDT packets are free. A part that stays away for longer than its window
/// is late.
fn flute_is_on_time(files: &[File], slot_us: u64, margin: f64) -> bool {
    const SYMBOL_BYTES: u16 = 4;
    let mut config = Config::default();
    config.set_priority_queue(0, PriorityQueue::new(FILES as u32));
    let oti = Oti::new_no_code(SYMBOL_BYTES, 60_000);
    let mut sender = Sender::new(
        UDPEndpoint::new(None, "127.0.0.1".into(), 1),
        1,
        &oti,
        &config,
    );
    let mut windows_us = HashMap::new();
    for (name, file) in files.iter().enumerate() {
        let pace = Duration::from_secs(file.window_s).mul_f64(margin);
        let transfer = TransferConfig {
            carousel_mode: Some(CarouselRepeatMode::IntervalBetweenStartTimes(pace)),
            target_acquisition: Some(TargetAcquisition::WithinDuration(pace)),
            ..Default::default()
        };
        let bytes = vec![0; file.parts() as usize * usize::from(SYMBOL_BYTES)];
        let url = format!("file:///{name}").parse().unwrap();
        let object =
            ObjectDesc::create_from_buffer(bytes, "text/plain", &url, false, transfer).unwrap();
        windows_us.insert(
            sender.add_object(0, object).unwrap(),
            file.window_s * 1_000_000,
        );
    }
    let start = SystemTime::now();
    sender.publish(start).unwrap();
    let end_us = 2 * windows_us.values().max().unwrap();
    let mut last_sent_us = HashMap::new();
    for now_us in (0..end_us).step_by(slot_us as usize) {
        while let Some(bytes) = sender.read(start + Duration::from_micros(now_us)) {
            let packet = alc::parse_alc_pkt(&bytes).unwrap();
            let Some(window_us) = windows_us.get(&packet.lct.toi) else {
                continue;
            };
            let id = alc::parse_payload_id(&packet, &oti).unwrap();
            if now_us
                - last_sent_us
                    .insert((packet.lct.toi, id.sbn, id.esi), now_us)
                    .unwrap_or(0)
                > *window_us
            {
                return false;
            }
            break;
        }
    }
    last_sent_us.len() as u64 == files.iter().map(|file| file.parts()).sum::<u64>()
        && last_sent_us
            .iter()
            .all(|((toi, ..), last_us)| end_us - last_us <= windows_us[toi])
}

pub async fn reserved_for_loss() {
    println!(
        "  symbols  loss  parts  slots reserved against K / (1 - loss): median and worst of 40 windows"
    );
    let server = Server::new(&["--rate", "2Mbit"]).await;
    let mut rng = Rng::with_seed(17);
    for symbols in [1, 10, 100, 2_000] {
        for loss in [0.01, 0.1, 0.3] {
            let mut ratios = Vec::new();
            let mut parts = 0;
            for _ in 0..40 {
                let window = rng.u64(5_000..100_000);
                let file = put(
                    &server,
                    format!("a?window={window}&loss={loss}"),
                    symbols * PART,
                )
                .await
                .json;
                ratios.push(
                    file["share"].as_f64().unwrap() * window as f64
                        / (symbols as f64 / (1.0 - loss)),
                );
                parts = crate::harness::number(&file["parts"]);
            }
            let [median, worst] = [0.5, 1.0].map(|share| crate::report::quantile(&ratios, share));
            println!("  {symbols:>7} {loss:>5} {parts:>6}  {median:.3} {worst:.3}");
        }
    }
}
