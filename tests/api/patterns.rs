//! The patterns of `--exclude` and `--include`, compared with those of `.gitignore`.

use std::collections::HashSet;
use std::fs;
use std::process::{Command, Stdio};

use fastrand::Rng;
use tempfile::TempDir;

use crate::harness::*;
use crate::publish::{LINK, folder, name, receive, until_alike};

// The matcher is not public, and one process for each set of patterns would be too slow.
#[path = "../../src/file/globs.rs"]
#[allow(dead_code)]
mod globs;

const PRIVATE: [&str; 4] = ["--exclude", "private/", "--exclude", "!*.html"];

#[tokio::test]
async fn a_list_brings_back_no_file_under_an_excluded_folder() {
    let source = folder(&[("index.html", 1), ("private/pay.html", 1)]);
    let list = format!("{}/list.csv", name(&source));
    fs::write(&list, "file,window\nindex.html,1s\nprivate/pay.html,1s\n").unwrap();
    let server = Server::new(&LINK).await;
    let mut publish = server.command(&["publish", "--list", &list, "--json"]);
    let printed = finish(publish.args(PRIVATE), "").await.json();
    assert_eq!(column(&printed["changes"], "path"), ["index.html"]);
}

#[tokio::test]
async fn a_receiver_leaves_out_an_excluded_folder_and_what_include_negates() {
    let source = folder(&[
        ("a/index.html", 1),
        ("a/b.tmp", 1),
        ("a/private/pay.html", 1),
    ]);
    let server = Server::new(&LINK).await;
    let publish = ["publish", name(&source), "--window", "200ms", "--json"];
    finish(&mut server.command(&publish), "").await.json();
    let target = TempDir::new().unwrap();
    let flags = ["--include", "a/", "--include", "!*.tmp", "--until-complete"];
    let (mut receiver, address) = receive(&target, &[&flags[..], &PRIVATE].concat()).await;
    let _transmitter = Process::start(&mut server.command(&["transmit", "--udp", &address]));
    receiver.ended().await;
    assert!(!target.path().join("a/private").exists());
    until_alike(&folder(&[("a/index.html", 1)]), &target).await;
}

#[tokio::test]
async fn an_include_that_holds_no_pattern_is_refused() {
    let target = TempDir::new().unwrap();
    for pattern in ["", " ", "#notes", "!", "/"] {
        let mut receive = lacecast(&["receive", name(&target), "--udp", "127.0.0.1:0"]);
        finish(
            receive.args(["--duration", "100ms", "--include", pattern]),
            "",
        )
        .await
        .assert_fails(2, "--include is empty");
    }
}

fn pick<'a>(rng: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[rng.usize(..choices.len())]
}

fn random_path(rng: &mut Rng) -> String {
    let names = [
        "a", "b", "a", "b", "ab", "A", "a.b", ".a", "1", "é", "a b", "a ", "!a", "#a", "*", "[a]",
        "-", "]", "{a}", "a,b", "\\b",
    ];
    let segments: Vec<_> = (0..rng.usize(1..=4)).map(|_| pick(rng, &names)).collect();
    segments.join("/")
}

/// Has none of the forms that the manual lists as different from git.
fn random_pattern(rng: &mut Rng) -> String {
    let pieces = [
        "a",
        "b",
        "a",
        "b",
        "*",
        "*",
        "*",
        "?",
        "A",
        ".",
        "1",
        "é",
        " ",
        "\\ ",
        "!",
        "\\!",
        "#",
        "\\#",
        "\\*",
        "\\[",
        "]",
        "\\a",
        "\\\\b",
        "\\{a\\}",
        ",",
        "-",
        "[ab]",
        "[!a]",
        "[^b]",
        "[a-z]",
        "[]a]",
        "[a-]",
        "[.-1]",
        "[é]",
        "[[:digit:]]",
        "[![:alpha:]]",
    ];
    let segment = |rng: &mut Rng| match rng.u8(..10) {
        0 | 1 => "**".into(),
        2..6 => pick(rng, &["a", "b", "*"]).into(),
        _ => {
            let text: String = (0..rng.usize(1..=3)).map(|_| pick(rng, &pieces)).collect();
            text.replace("**", "*").replace("**", "*")
        }
    };
    let length = rng.usize(1..=3).min(rng.usize(1..=4));
    let segments: Vec<String> = (0..length).map(|_| segment(rng)).collect();
    let start = pick(rng, &["", "", "", "/", "!", "!", "!/"]);
    let end = pick(rng, &["", "", "", "", "/", "/", " ", "/ "]);
    format!("{start}{}{end}", segments.join("/"))
}

#[test]
#[ignore = "needs git"]
fn random_patterns_exclude_what_git_ignores() {
    let repository = TempDir::new().unwrap();
    let git = |arguments: &[&str], input: Stdio| {
        let output = Command::new("git")
            .args(["-c", "core.ignoreCase=false"])
            .args(arguments)
            .current_dir(&repository)
            .env_clear()
            .envs(std::env::var_os("PATH").map(|path| ("PATH", path)))
            .env("GIT_CONFIG_NOSYSTEM", "1")
            .stdin(input)
            .output()
            .expect("git must be installed");
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    git(&["init", "--quiet"], Stdio::null());
    // Each seed has a folder with a .gitignore of its own, so one run of git judges them all.
    let (mut cases, mut input) = (Vec::new(), String::new());
    for seed in 0..5_000 {
        let rng = &mut Rng::with_seed(seed);
        let patterns: Vec<_> = (0..rng.usize(1..=5)).map(|_| random_pattern(rng)).collect();
        let paths: Vec<_> = (0..60).map(|_| random_path(rng)).collect();
        let folder = repository.path().join(seed.to_string());
        fs::create_dir(&folder).unwrap();
        fs::write(folder.join(".gitignore"), patterns.join("\n") + "\n").unwrap();
        input.extend(paths.iter().map(|path| format!("{seed}/{path}\0")));
        cases.push((seed, patterns, paths));
    }
    let list = repository.path().join("paths");
    fs::write(&list, input).unwrap();
    let arguments = ["check-ignore", "--no-index", "--stdin", "-z"];
    let output = git(&arguments, fs::File::open(list).unwrap().into());
    let ignored: HashSet<_> = output.split('\0').collect();
    assert!(
        (30_000..200_000).contains(&ignored.len()),
        "{}",
        ignored.len()
    );
    let mut differences = Vec::new();
    for (seed, patterns, paths) in cases {
        let globs = globs::Globs::new(&patterns).unwrap();
        let differs = |path: &&String| {
            globs.match_file(path) != ignored.contains(format!("{seed}/{path}").as_str())
        };
        if let Some(path) = paths.iter().find(differs) {
            let ours = globs.match_file(path);
            differences.push(format!(
                "seed {seed}: {patterns:?} on {path:?} gives {ours}"
            ));
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}
