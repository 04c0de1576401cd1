//! Helpers for `RawValue`: JSON that is left unparsed, exactly as it was written.

use std::borrow::Cow;
use std::fmt;

use serde::de::{Deserializer, SeqAccess, Visitor};
use serde_json::value::RawValue;

/// Returns a JSON string's unescaped text. Any other value is returned as it is written, so that a
/// number keeps every digit.
pub fn scalar(value: &RawValue) -> Cow<'_, str> {
    if value.get().starts_with('"')
        && let Ok(text) = serde_json::from_str(value.get())
    {
        return Cow::Owned(text);
    }
    Cow::Borrowed(value.get())
}

/// Calls `visit` on each element of a JSON array, without collecting them, and stops at the first
/// error. The caller must have checked that the value is an array.
pub fn each_element<'a, E>(
    array: &'a RawValue,
    mut visit: impl FnMut(&'a RawValue) -> Result<(), E>,
) -> Result<(), E> {
    /// A serde visitor that passes each element to a closure, until the closure returns false.
    struct Elements<F>(F);
    impl<'a, F: FnMut(&'a RawValue) -> bool> Visitor<'a> for Elements<F> {
        type Value = ();

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("an array")
        }

        fn visit_seq<A: SeqAccess<'a>>(mut self, mut elements: A) -> Result<(), A::Error> {
            while elements.next_element()?.is_some_and(&mut self.0) {}
            Ok(())
        }
    }
    let mut outcome = Ok(());
    let visitor = Elements(|element| {
        outcome = visit(element);
        outcome.is_ok()
    });
    // The array is valid JSON, so the parser can only complain of being stopped early.
    array.deserialize_seq(visitor).ok();
    outcome
}
