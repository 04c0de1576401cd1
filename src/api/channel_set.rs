//! A set of channel numbers, written as in `1,3-5`.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use crate::limits;
use crate::text::quoted;

/// A set of channel numbers, written as in `1,3-5`. It is kept as ascending ranges that neither
/// overlap nor touch.
#[derive(Clone, Debug, PartialEq)]
pub struct ChannelSet(Vec<RangeInclusive<u32>>);

impl ChannelSet {
    /// Returns the set of every channel, including channels that do not exist yet.
    pub fn all() -> Self {
        Self::of_ranges([1..=u32::MAX])
    }

    /// Returns the set of the given channel numbers, which may come in any order.
    pub fn of(channels: impl IntoIterator<Item = u32>) -> Self {
        Self::of_ranges(channels.into_iter().map(|channel| channel..=channel))
    }

    /// Returns the union of the ranges, sorting them and merging any that overlap or touch.
    fn of_ranges(ranges: impl IntoIterator<Item = RangeInclusive<u32>>) -> Self {
        let mut ranges: Vec<_> = ranges.into_iter().collect();
        ranges.sort_by_key(|range| *range.start());
        let mut merged: Vec<RangeInclusive<u32>> = Vec::new();
        for range in ranges {
            match merged.last_mut() {
                Some(last) if *range.start() <= last.end().saturating_add(1) => {
                    *last = *last.start()..=*last.end().max(range.end());
                }
                _ => merged.push(range),
            }
        }
        Self(merged)
    }

    pub fn is_all(&self) -> bool {
        self.0 == [1..=u32::MAX]
    }

    pub fn contains(&self, channel: u32) -> bool {
        let at = self.0.partition_point(|range| *range.end() < channel);
        self.0.get(at).is_some_and(|range| range.contains(&channel))
    }

    pub fn iter(&self) -> impl Iterator<Item = u32> {
        self.0.iter().cloned().flatten()
    }

    /// Returns a superset with few enough ranges for a request, by merging the last ranges into
    /// one. A set within the limit is returned unchanged.
    pub fn for_request(&self) -> Self {
        match self.0.get(limits::CHANNEL_RANGES - 1..) {
            Some([first, .., last]) => {
                Self::of_ranges(self.0.iter().cloned().chain([*first.start()..=*last.end()]))
            }
            _ => self.clone(),
        }
    }
}

impl fmt::Display for ChannelSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, range) in self.0.iter().enumerate() {
            let separator = if index == 0 { "" } else { "," };
            write!(f, "{separator}{}", range.start())?;
            if range.end() > range.start() {
                write!(f, "-{}", range.end())?;
            }
        }
        Ok(())
    }
}

impl FromStr for ChannelSet {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut ranges = Vec::new();
        for range in text.split(',') {
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            match (first.trim().parse(), last.trim().parse()) {
                (Ok(first @ 1..), Ok(last)) if first <= last => ranges.push(first..=last),
                _ => {
                    return Err(format!(
                        "{} is not a list of channels; write it like 1,3-5",
                        quoted(text)
                    ));
                }
            }
        }
        if ranges.len() > limits::CHANNEL_RANGES {
            return Err(format!(
                "a list of channels has {} ranges at most",
                limits::CHANNEL_RANGES
            ));
        }
        Ok(Self::of_ranges(ranges))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_set_is_written_as_ranges_and_any_set_fits_a_request() {
        let set = ChannelSet::of([5, 1, 3, 4, 4]);
        assert_eq!(set.to_string(), "1,3-5");
        assert_eq!("3-4,1,4-5".parse(), Ok(set.clone()));
        assert_eq!(
            [1, 2, 5, 6].map(|channel| set.contains(channel)),
            [true, false, true, false]
        );

        let odd = ChannelSet::of((1..5_000).step_by(2));
        assert!(odd.to_string().parse::<ChannelSet>().is_err());
        let asked: ChannelSet = odd.for_request().to_string().parse().unwrap();
        assert!(odd.iter().all(|channel| asked.contains(channel)) && !asked.contains(2));
    }
}
