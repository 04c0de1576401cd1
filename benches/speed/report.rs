//! Interleaved rounds, and one line for each figure.

/// Many short rounds, since a shared host changes its pace from one second to the next.
pub const ROUNDS: usize = 21;
/// Where a round registers a million pages, or 100,000.
pub const LONG_ROUNDS: usize = 9;

pub enum Target {
    AtLeast(f64),
    AtMost(f64),
    None,
}

pub fn quantile(values: &[f64], share: f64) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[((sorted.len() - 1) as f64 * share).round() as usize]
}

/// Runs the rounds, and returns each measure's values.
pub async fn rounds<const N: usize>(
    count: usize,
    mut round: impl AsyncFnMut() -> [f64; N],
) -> [Vec<f64>; N] {
    let mut measures = std::array::from_fn(|_| Vec::new());
    for _ in 0..count {
        for (value, values) in round().await.into_iter().zip(&mut measures) {
            values.push(value);
        }
    }
    measures
}

fn verdict(value: f64, target: &Target) -> String {
    match *target {
        Target::AtLeast(least) => format!(
            "{} >= {least}",
            if value >= least { "ok" } else { "MISSED" }
        ),
        Target::AtMost(most) => {
            format!("{} <= {most}", if value <= most { "ok" } else { "MISSED" })
        }
        Target::None => String::new(),
    }
}

/// Prints the median of the rounds' ratios, and the median of each side.
pub fn ratio(what: &str, ours: &[f64], baseline: &[f64], unit: &str, target: Target) {
    let ratios: Vec<f64> = ours
        .iter()
        .zip(baseline)
        .map(|(ours, baseline)| ours / baseline)
        .collect();
    let [ratio, ours, baseline] = [&ratios[..], ours, baseline].map(|values| quantile(values, 0.5));
    println!(
        "  {what:<62}{ratio:>7.2}  {:<14} {ours:.0} / {baseline:.0} {unit}",
        verdict(ratio, &target)
    );
}

pub fn figure(what: &str, values: &[f64], unit: &str, target: Target) {
    let value = quantile(values, 0.5);
    println!(
        "  {what:<62}{value:>7.0}  {:<14} {unit}",
        verdict(value, &target)
    );
}
