//! Selecting files by patterns in the syntax of `.gitignore`.
//!
//! The `ignore` crate does the matching, and differs from git in these cases:
//!
//! | pattern | here | in git |
//! | --- | --- | --- |
//! | `*.{png,jpg}` | matches either ending; `\{` and `\}` are braces | braces are plain |
//! | `[a`, `[z-a]`, `a\`, `a\\/` | is an error | is accepted |
//! | `[\]]` | a backslash between brackets is plain | it escapes the next character |
//! | `a/***/b`, `a**/b` | the stars match within one name | they can cross folders |

use ignore::gitignore::{Gitignore, GitignoreBuilder};

/// A compiled list of `.gitignore` patterns to match file paths against. The default matches
/// nothing.
#[derive(Clone)]
pub struct Globs(Gitignore);

impl Globs {
    /// Compiles the patterns. The error describes an invalid one.
    pub fn new(patterns: &[String]) -> Result<Self, String> {
        let mut builder = GitignoreBuilder::new(".");
        builder.allow_unclosed_class(false);
        for pattern in patterns {
            builder
                .add_line(None, pattern)
                .map_err(|error| error.to_string())?;
        }
        builder.build().map(Self).map_err(|error| error.to_string())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether the patterns match the folder at `path` itself. Its parents are not tested.
    pub fn match_folder(&self, path: &str) -> bool {
        self.0.matched(path, true).is_ignore()
    }

    /// Whether git would ignore the file: it matches, or a folder that holds it does. No `!`
    /// pattern brings back a file whose folder matches.
    pub fn match_file(&self, path: &str) -> bool {
        let path = path.trim_start_matches('/');
        let mut folders = path.match_indices('/').map(|(end, _)| &path[..end]);
        folders.any(|folder| self.match_folder(folder)) || self.0.matched(path, false).is_ignore()
    }

    /// Whether the patterns select a file, where they say which files to include. The match nearest
    /// to the file decides, so unlike in `match_file`, a `!` pattern can leave out a file whose
    /// folder matches.
    pub fn select_file(&self, path: &str) -> bool {
        let path = path.trim_start_matches('/');
        self.0.matched_path_or_any_parents(path, false).is_ignore()
    }
}

impl Default for Globs {
    fn default() -> Self {
        Self(Gitignore::empty())
    }
}
