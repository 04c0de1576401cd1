//! The text form in which a page's row stores its splits. Repeated factors are written as powers:
//! `3*2^4` is a root with three children and then four binary levels, and `1` is the root itself.

use std::fmt;
use std::str::FromStr;

use crate::schedule::Splits;

impl fmt::Display for Splits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.arities().is_empty() {
            return f.write_str("1");
        }
        for (index, run) in self.arities().chunk_by(|a, b| a == b).enumerate() {
            let separator = if index == 0 { "" } else { "*" };
            match run.len() {
                1 => write!(f, "{separator}{}", run[0])?,
                power => write!(f, "{separator}{}^{power}", run[0])?,
            }
        }
        Ok(())
    }
}

impl FromStr for Splits {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        read(text)
            .ok_or_else(|| format!("splits {text:?} are not a product such as 3*2^4 below 2^32"))
    }
}

/// Parses splits such as `3*2^4`. `None` if the text is malformed, or the product is not below
/// 2^32.
fn read(text: &str) -> Option<Splits> {
    let mut splits = Splits::root();
    for run in text.split('*') {
        let (arity, power) = run.split_once('^').unwrap_or((run, "1"));
        let arity = arity.parse().ok()?;
        for _ in 0..power.parse::<u8>().ok()? {
            splits.push(arity)?;
        }
    }
    Some(splits)
}
