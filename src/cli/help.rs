//! The groups of subcommands and the examples that `--help` shows.

use clap::Command;

/// The headings of `lacecast --help`, each with the names of the subcommands listed under it. The
/// groups that a newcomer needs come first.
const COMMAND_GROUPS: [(&str, &[&str]); 6] = [
    ("Start here", &["serve", "register", "transmit"]),
    ("Send files, and receive", &["publish", "receive"]),
    (
        "Plan and change the schedule",
        &["plan", "apply", "retire", "compact"],
    ),
    (
        "See what is on air",
        &[
            "status", "pages", "files", "show", "channels", "schedule", "next", "monitor",
        ],
    ),
    (
        "Look after a server",
        &["health", "log", "providers", "backup", "verify", "copy"],
    ),
    ("Other", &["completions", "version"]),
];

/// Example command lines, without the leading `lacecast`. Each is shown in the help of the
/// subcommand that is its first word.
const EXAMPLES: &[&str] = &[
    "serve --pages pages.csv",
    "serve --rate 2Mbit --max-channels 1",
    "plan pages.csv --slot-duration 10ms",
    "plan messages.xlsx --window-column CycleTime --unit ms --skip-aperiodic",
    "plan docs/ --window 60s",
    "plan film/film.m3u8 --start-within 30s",
    "register weather 2s --content forecast.txt",
    "register weather 5s --replace",
    "register beacon 1min --min-period 100% --on-channel 2",
    "register --file pages.csv --order best",
    "apply pages.csv --prune --dry-run",
    "retire weather 17",
    "compact",
    "publish docs/ --window 60s",
    "publish maps/ --prefix maps/ --window 10min --loss 10% --prune --watch",
    "publish site/ --window 2min --window-for 'alerts/**=2s' --exclude .git --gzip",
    "publish film/film.m3u8 --start-within 30s",
    "pages --search weather",
    "files --prefix maps/",
    "show weather",
    "show maps/coast.png --content",
    "channels",
    "status",
    "schedule 1",
    "next 1 --wait",
    "transmit --udp 127.0.0.1:4000",
    "transmit --udp 239.255.0.1:4000 --fill 80%",
    "receive received/ --udp 127.0.0.1:4000",
    "receive mirror/ --udp 239.255.0.1:4000 --delete --status-file status.json",
    "receive --pages --udp 127.0.0.1:4000",
    "receive --play film.m3u8 --udp 127.0.0.1:4000",
    "monitor --server http://127.0.0.1:8080 --udp 127.0.0.1:4000 --duration 5s",
    "health",
    "log --since 24h",
    "log --page 17",
    "providers",
    "verify --database lacecast.db",
    "backup backup.db --database lacecast.db",
    "copy --from lacecast.db --to postgres://user@host/lacecast",
    "completions bash",
    "version",
    "pages --csv",
];

/// Adds each subcommand's lines of [`EXAMPLES`] to the end of its help.
pub fn with_examples(command: Command) -> Command {
    command.mut_subcommands(|subcommand| {
        let own = EXAMPLES
            .iter()
            .filter(|example| example.split(' ').next() == Some(subcommand.get_name()));
        let lines: String = own
            .map(|example| format!("\n  lacecast {example}"))
            .collect();
        subcommand.after_help(format!("Example:{lines}"))
    })
}

/// Makes the program's help list its subcommands under the headings of [`COMMAND_GROUPS`]. clap has
/// only one heading for all subcommands, so each group is rendered as the subcommands of a dummy
/// program.
pub fn with_command_groups(program: Command) -> Command {
    let heading = *program.get_styles().get_header();
    let mut lists = String::new();
    for (group, names) in COMMAND_GROUPS {
        let commands = names
            .iter()
            .filter_map(|name| program.find_subcommand(name));
        let commands = commands
            .zip(0..)
            .map(|(command, place)| command.clone().display_order(place));
        let mut list = Command::new("")
            .subcommands(commands)
            .disable_help_subcommand(true)
            .help_template("{subcommands}");
        lists += &format!(
            "\n{heading}{group}:{heading:#}\n{}",
            list.render_help().ansi()
        );
    }
    let options = format!("{heading}Options:{heading:#}\n{{options}}");
    program.help_template(format!(
        "{{about}}\n\n{{usage-heading}} {{usage}}\n{lists}\n{options}{{after-help}}"
    ))
}
