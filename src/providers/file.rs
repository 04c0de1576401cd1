//! Reads the TOML file of `--providers`. No error shows a value from the file, or a long key or
//! name of a table that is at fault, since a user may have pasted a token there.

use std::collections::HashMap;
use std::sync::Arc;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::provider::{Permission, Provider, Providers, TokenSum, sum_of};
use crate::text::{line_at, quoted};
use crate::units::Size;

/// The names that the audit log gives to callers who are not providers.
const RESERVED_NAMES: [&str; 3] = ["operator", "anonymous", "server"];
const MAX_NAME_BYTES: usize = 64;
/// An unknown key or a faulty table's name that is longer than this may be a token.
const MAX_SHOWN_BYTES: usize = 15;
const HOW_TO_SUM: &str = "printf %s \"$TOKEN\" | sha256sum";

/// A mistake in the file: the offset in bytes at which it is, and its message.
struct Mistake(usize, String);

fn mistake<T>(place: &Spanned<T>, message: impl Into<String>) -> Mistake {
    Mistake(place.span().start, message.into())
}

/// Parses the file's text. `other_tokens` are the server's read and write tokens, which no provider
/// may have. An error starts with the number of the line at fault.
pub fn parse<'a>(
    text: &str,
    other_tokens: impl Iterator<Item = &'a str>,
) -> Result<Providers, String> {
    let taken: Vec<_> = other_tokens.map(|it| sum_of(it.as_bytes())).collect();
    read_all(text, &taken)
        .map_err(|Mistake(offset, message)| format!("line {}: {message}", line_at(text, offset)))
}

fn read_all(text: &str, taken: &[TokenSum]) -> Result<Providers, Mistake> {
    let document = DeTable::parse(text).map_err(|error| {
        let offset = error.span().unwrap_or_default().start;
        Mistake(offset, error.message().into())
    })?;
    let mut tables: Vec<_> = document.get_ref().iter().collect();
    tables.sort_by_key(|(name, _)| name.span().start);

    let mut providers = Vec::new();
    let mut by_token: HashMap<_, Arc<Provider>> = HashMap::new();
    for (name, table) in tables {
        let (provider, sums) = read_provider(name, table)?;
        let provider = Arc::new(provider);
        for written in sums {
            let sum = read_sum(written)?;
            let holder = match by_token.insert(sum, provider.clone()) {
                Some(other) => format!("a token of {}", other.name),
                None if taken.contains(&sum) => "a read or write token of the server".into(),
                None => continue,
            };
            let message = format!("this token is given twice: it is also {holder}; make a new one");
            return Err(mistake(written, message));
        }
        providers.push(provider);
    }
    Ok(Providers::new(providers, by_token))
}

/// Reads one provider's table. Returns the provider, and the items of its `token_sha256`.
fn read_provider<'a>(
    name: &Spanned<impl AsRef<str>>,
    table: &'a Spanned<DeValue<'a>>,
) -> Result<(Provider, &'a [Spanned<DeValue<'a>>]), Mistake> {
    let Some(table) = table.get_ref().as_table() else {
        let message =
            "this key belongs to no provider; put a line such as [weather-office] above it";
        return Err(mistake(name, message));
    };
    let mut provider = Provider {
        name: read_name(name)?.into(),
        allow: vec![Permission::Content, Permission::Pages, Permission::Files],
        ..Provider::default()
    };
    let (mut prefix, mut sums) = (None, None);
    for (key, value) in table {
        let wanted = |what: &str| mistake(value, format!("{} must be {what}", key.get_ref()));
        let given = value.get_ref();
        match &**key.get_ref() {
            "token_sha256" => sums = Some(items(value)),
            "prefix" => {
                let text = given.as_str();
                prefix = Some(text.ok_or_else(|| wanted("a string, such as \"weather/\""))?);
            }
            "allow" => {
                let permissions = items(value).iter().map(read_permission);
                provider.allow = permissions.collect::<Result<_, _>>()?;
            }
            "max_load" => {
                let load = match given.as_float() {
                    Some(number) => number.as_str().parse().ok(),
                    None => whole_number(given).map(|number| number as f64),
                };
                let load = load.filter(|load| (0.0..f64::INFINITY).contains(load));
                provider.max_load =
                    Some(load.ok_or_else(|| wanted("a number of channels, such as 0.25"))?);
            }
            "max_pages" => {
                let pages = whole_number(given);
                provider.max_pages =
                    Some(pages.ok_or_else(|| wanted("a whole number, such as 1000"))?);
            }
            "max_bytes" => {
                let size = given.as_str().and_then(|text| text.parse().ok());
                let bytes = size.map(|Size(bytes)| bytes).or(whole_number(given));
                provider.max_bytes = Some(bytes.ok_or_else(|| wanted("a size, such as \"50MB\""))?);
            }
            unknown => {
                let known = "token_sha256, prefix, allow, max_load, max_pages and max_bytes";
                let message = match unknown.len() {
                    ..=MAX_SHOWN_BYTES => {
                        format!("unknown key {}; the keys are {known}", quoted(unknown))
                    }
                    _ => format!("unknown key; the keys are {known}"),
                };
                return Err(mistake(key, message));
            }
        }
    }
    let subject = match provider.name.len() {
        ..=MAX_SHOWN_BYTES => format!("provider {}", provider.name),
        _ => "this provider".into(),
    };
    let missing = |what: &str| mistake(name, format!("{subject} has no {what}"));
    let sums =
        sums.ok_or_else(|| missing(&format!("token_sha256; list the sums from {HOW_TO_SUM}")))?;
    let prefix = prefix.ok_or_else(|| missing("prefix; give one, such as \"weather/\""))?;
    provider.prefix = prefix.into();
    Ok((provider, sums))
}

fn read_name(name: &Spanned<impl AsRef<str>>) -> Result<&str, Mistake> {
    let text = name.get_ref().as_ref();
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    if !(1..=MAX_NAME_BYTES).contains(&text.len()) || !text.chars().all(is_plain) {
        let rule = format!("1 to {MAX_NAME_BYTES} ASCII letters, digits, -, _ or .");
        return Err(mistake(name, format!("a provider's name must be {rule}")));
    }
    if RESERVED_NAMES.contains(&text) {
        let message = format!("the audit log uses the name {text} already; choose another");
        return Err(mistake(name, message));
    }
    Ok(text)
}

/// The items of a list. Any other value counts as a list of one.
fn items<'a>(value: &'a Spanned<DeValue<'a>>) -> &'a [Spanned<DeValue<'a>>] {
    let list = value.get_ref().as_array();
    list.map_or(std::slice::from_ref(value), |items| items)
}

fn whole_number(value: &DeValue) -> Option<u64> {
    let number = value.as_integer()?;
    u64::from_str_radix(number.as_str(), number.radix()).ok()
}

fn read_permission(item: &Spanned<DeValue>) -> Result<Permission, Mistake> {
    let is_named = |permission: &Permission| item.get_ref().as_str() == Some(permission.name());
    let message = "allow may list only \"content\", \"pages\", \"files\" and \"rules\"";
    let permission = Permission::ALL.into_iter().find(is_named);
    permission.ok_or_else(|| mistake(item, message))
}

fn read_sum(item: &Spanned<DeValue>) -> Result<TokenSum, Mistake> {
    let text = item.get_ref().as_str().unwrap_or_default();
    let digits: Option<Vec<u32>> = text.chars().map(|digit| digit.to_digit(16)).collect();
    let Some(digits) = digits.filter(|digits| digits.len() == 64) else {
        let message = format!("a token_sha256 must be the 64 hex digits from {HOW_TO_SUM}");
        return Err(mistake(item, message));
    };
    let sum = std::array::from_fn(|at| (16 * digits[2 * at] + digits[2 * at + 1]) as u8);
    if sum == sum_of(b"") {
        let message = format!("this is the sum of an empty token; set TOKEN before {HOW_TO_SUM}");
        return Err(mistake(item, message));
    }
    Ok(sum)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::text::hex;

    /// Parses a file in which `<word>` stands for the quoted sum of the token `word`.
    fn parse_with_sums(text: &str) -> Result<Providers, String> {
        let mut text = text.to_owned();
        for token in ["one", "two", "writer", ""] {
            let sum = format!("{:?}", hex(&sum_of(token.as_bytes())));
            text = text.replace(&format!("<{token}>"), &sum);
        }
        parse(&text, ["writer"].into_iter())
    }

    #[test]
    fn every_setting_is_read() {
        let text = "[a]\ntoken_sha256 = [<one>, <two>]\nprefix = 'a/'\nallow = ['rules']\n\
            max_load = 1_0.5\nmax_pages = 1_000\nmax_bytes = '50MB'";
        let providers = parse_with_sums(text).unwrap();
        let expected = Provider {
            name: "a".into(),
            prefix: "a/".into(),
            allow: vec![Permission::Rules],
            max_load: Some(10.5),
            max_pages: Some(1_000),
            max_bytes: Some(50_000_000),
        };
        assert_eq!(**providers.with_token(b"two").unwrap(), expected);
        assert_eq!(providers.with_token(b"three"), None);
    }

    #[test]
    fn a_mistake_is_named_with_its_line_and_shows_no_value() {
        for (lines, expected) in [
            ("max_page = 1", "line 6: unknown key \"max_page\""),
            ("token = 'secret'", "line 6: unknown key \"token\""),
            ("token_sha256 = 'secret'", "line 6: a token_sha256 must be"),
            ("token_sha256 = secret", "line 6: "),
            ("secret0123456789 = 1", "line 6: unknown key; the keys are"),
            (
                "token_sha256 = []\n[secret0123456789]",
                "line 7: this provider has no token_sha256",
            ),
            (
                "token_sha256 = [<two>,\n<one>]",
                "line 7: this token is given twice: it is also a token of z",
            ),
            (
                "token_sha256 = [<two>, <two>]",
                "line 6: this token is given twice",
            ),
            (
                "token_sha256 = [<writer>]",
                "line 6: this token is given twice: it is also a read or",
            ),
            (
                "token_sha256 = [<>]",
                "line 6: this is the sum of an empty token",
            ),
            ("", "line 4: provider a has no token_sha256"),
            ("allow = ['secret']", "line 6: allow may list only"),
            ("max_load = -1.0", "line 6: max_load must be"),
            ("max_load = nan", "line 6: max_load must be"),
            ("max_pages = -1", "line 6: max_pages must be"),
            ("max_bytes = 'secret'", "line 6: max_bytes must be"),
            (
                "token_sha256 = []\n[b]\ntoken_sha256 = []",
                "line 7: provider b has no prefix",
            ),
            (
                "token_sha256 = []\n[operator]",
                "line 7: the audit log uses",
            ),
            (
                "token_sha256 = []\n['a b']",
                "line 7: a provider's name must be",
            ),
            ("[z]", "line 6: duplicate key"),
        ] {
            let text =
                format!("[z]\nprefix = 'z'\ntoken_sha256 = <one>\n[a]\nprefix = 'a'\n{lines}");
            let error = parse_with_sums(&text).err().unwrap();
            assert!(error.starts_with(expected), "{error}");
            assert!(!error.contains("secret"), "{error}");
        }
    }
}
