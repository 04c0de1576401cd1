//! The server's errors in the terms of the command line.
//!
//! A server's cure names a route or a setting, and a user here needs a command or a flag. So the
//! message is built from the problem's cause and a hint that is chosen by its code and fields.

use crate::api::problem::{DetailParts, Problem};
use crate::service::Rejection;

/// Returns the text to print for a problem: its cause, then the command line's hint or else the
/// server's cure. The position in a list is left out, for the caller to name a line in its place.
/// A problem that has no `detail_parts`, as from an older server, gives its `detail` whole.
pub fn problem_message(problem: &Problem) -> String {
    let Some(parts) = &problem.detail_parts else {
        return problem.detail.clone();
    };
    match &parts.cure {
        Some(cure) => format!("{}; {}", parts.cause, hint(problem, parts).unwrap_or(cure)),
        None => parts.cause.clone(),
    }
}

/// Returns an error and its causes on one line, as `{:#}` does. A rejection by this process's own
/// service, as of `serve --pages`, gets the same hint as one that came over HTTP.
pub fn error_message(error: &anyhow::Error) -> String {
    let messages = error
        .chain()
        .map(|cause| match cause.downcast_ref::<Rejection>() {
            Some(rejection) => problem_message(&rejection.clone().into()),
            None => cause.to_string(),
        });
    messages.collect::<Vec<_>>().join(": ")
}

/// Returns the command line's cure for a problem, or `None` if the server's cure is to be shown.
fn hint(problem: &Problem, parts: &DetailParts) -> Option<&'static str> {
    Some(match (problem.code.as_str(), parts.setting.as_deref()) {
        ("unknown_page", _) => "list them with lacecast pages",
        ("unknown_channel", _) => "list them with lacecast channels",
        ("unknown_file", _) => "list them with lacecast files",
        ("no_content", _) => "give it some with lacecast register --replace --content",
        ("name_taken", _) => {
            "choose another name, or change that page with lacecast register --replace or lacecast apply"
        }
        ("too_many_pages", Some("max_pages")) => "retire some, or raise serve --max-pages",
        ("too_large", Some("max_page_size")) => "shorten it, or raise serve --max-page-size",
        ("too_large", Some("max_file_size")) => "raise serve --max-file-size, up to 1GiB",
        ("no_capacity", Some("max_channels")) => {
            "no window fits now, so retire a page or raise serve --max-channels"
        }
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::file::FilePath;
    use crate::page::Name;
    use crate::schedule::{PageId, Refusal, Window};

    #[test]
    fn a_rejection_names_commands_and_flags() {
        let window = Window::new(4).unwrap();
        let taken = |holder| Rejection::NameTaken {
            index: 0,
            name: Name::new("a; b").unwrap(),
            holder,
            window,
        };
        let full = |shortest_window| Rejection::Refused {
            index: 0,
            refusal: Refusal::NoCapacity {
                window,
                max_channels: 1,
                shortest_window,
                tight_has_room: false,
            },
        };
        for (rejection, ending) in [
            (
                Rejection::UnknownPage(PageId(7)),
                "there is no page 7; list them with lacecast pages",
            ),
            (Rejection::ForgottenPage(PageId(7)), "as keep_retired asks"),
            (
                Rejection::UnknownFile(FilePath::new("raise the limit; b").unwrap()),
                "there is no file \"raise the limit; b\"; list them with lacecast files",
            ),
            (
                Rejection::TooManyPages(2),
                "more than 2 pages; retire some, or raise serve --max-pages",
            ),
            (
                taken(Some(PageId(1))),
                "differs from it; choose another name, or change that page with lacecast register --replace or lacecast apply",
            ),
            (taken(None), "differs from it; rename or remove one"),
            (
                full(None),
                "limit of 1; no window fits now, so retire a page or raise serve --max-channels",
            ),
            (
                full(Some(window)),
                "limit of 1; the shortest window that fits now is 4 slots",
            ),
        ] {
            let message = error_message(&anyhow::Error::new(rejection).context("line 2"));
            assert!(message.starts_with("line 2: "), "{message}");
            assert!(message.ends_with(ending), "{message}");
        }
    }

    #[test]
    fn the_servers_words_are_kept_where_there_is_no_hint() {
        let message = |code: &str, parts| {
            let problem = json!({
                "status": 404, "title": "", "code": code, "detail": "pages[0]: a; b",
                "detail_parts": parts,
            });
            problem_message(&serde_json::from_value(problem).unwrap())
        };
        assert_eq!(message("unknown_page", json!(null)), "pages[0]: a; b");
        assert_eq!(message("unknown_page", json!({"cause": "a; b"})), "a; b");
        assert_eq!(message("new", json!({"cause": "a", "cure": "b"})), "a; b");
    }
}
