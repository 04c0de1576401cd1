//! Imports point one way: down the table in `docs/architecture.md`, and in no circle of files.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use syn::visit::{self, Visit};
use syn::{ItemMod, ItemUse, UseTree};

/// A module's path below `crate`.
type Module = Vec<String>;

/// Every path that a file names outside its tests.
#[derive(Default)]
struct Paths(Vec<Vec<String>>);

impl Paths {
    fn note_use(&mut self, tree: &UseTree, mut path: Vec<String>) {
        match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                self.note_use(&step.tree, path);
            }
            UseTree::Group(group) => {
                for item in &group.items {
                    self.note_use(item, path.clone());
                }
            }
            UseTree::Name(syn::UseName { ident })
            | UseTree::Rename(syn::UseRename { ident, .. }) => {
                path.push(ident.to_string());
                self.0.push(path);
            }
            UseTree::Glob(_) => self.0.push(path),
        }
    }
}

impl Visit<'_> for Paths {
    fn visit_item_use(&mut self, item: &ItemUse) {
        self.note_use(&item.tree, Vec::new());
    }

    fn visit_path(&mut self, path: &syn::Path) {
        if path.segments.len() > 1 {
            self.0.push(
                path.segments
                    .iter()
                    .map(|segment| segment.ident.to_string())
                    .collect(),
            );
        }
        visit::visit_path(self, path);
    }

    /// Inside an inline module, the first `super` is the file itself.
    fn visit_item_mod(&mut self, module: &ItemMod) {
        if module.ident == "tests" {
            return;
        }
        let outside = self.0.len();
        visit::visit_item_mod(self, module);
        for path in self.0.split_off(outside) {
            match path.strip_prefix(&["super".to_owned()]) {
                Some(rest) if rest[0] == "super" => self.0.push(rest.to_vec()),
                Some(_) => {}
                None => self.0.push(path),
            }
        }
    }
}

fn find_modules(folder: &Path, parent: &Module, found: &mut BTreeMap<Module, PathBuf>) {
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
        let module = [parent.clone(), vec![name.clone()]].concat();
        match name.as_str() {
            "tests" | "simulation" | "assets" | "lib" | "main" => {}
            _ if path.is_dir() => find_modules(&path, &module, found),
            "mod" => {
                found.insert(parent.clone(), path);
            }
            _ => {
                found.insert(module, path);
            }
        }
    }
}

/// The files that each file imports from.
fn imports() -> BTreeMap<Module, BTreeSet<Module>> {
    let mut files = BTreeMap::new();
    find_modules(Path::new("src"), &Vec::new(), &mut files);
    let mut imports = BTreeMap::new();
    for (module, file) in &files {
        let mut paths = Paths::default();
        paths.visit_file(&syn::parse_file(&fs::read_to_string(file).unwrap()).unwrap());
        let mut targets = BTreeSet::new();
        for path in paths.0 {
            let mut target = module.clone();
            for step in path {
                match step.as_str() {
                    "crate" => target.clear(),
                    "super" => target.truncate(target.len() - 1),
                    _ => target.push(step),
                }
            }
            while !target.is_empty() && !files.contains_key(&target) {
                target.pop();
            }
            if target != *module {
                targets.insert(target);
            }
        }
        imports.insert(module.clone(), targets);
    }
    imports
}

/// Takes away, again and again, what imports nothing that is left. Only circles and their users
/// remain.
fn circles(mut left: BTreeMap<Module, BTreeSet<Module>>) -> BTreeMap<Module, BTreeSet<Module>> {
    loop {
        let before: BTreeSet<Module> = left.keys().cloned().collect();
        for targets in left.values_mut() {
            targets.retain(|target| before.contains(target));
        }
        left.retain(|_, targets| !targets.is_empty());
        if left.len() == before.len() {
            return left;
        }
    }
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    assert_eq!(circles(imports()), BTreeMap::new());
}

#[test]
fn only_the_command_line_knows_clap() {
    let mut files = BTreeMap::new();
    find_modules(Path::new("src"), &Vec::new(), &mut files);
    for (module, file) in files {
        let knows_clap = fs::read_to_string(&file).unwrap().contains("clap::");
        assert!(module[0] == "cli" || !knows_clap, "{file:?}");
    }
}

#[test]
fn imports_point_down_the_map() {
    let map = include_str!("../../docs/architecture.md")
        .split_once("| in `src/`")
        .unwrap()
        .1;
    let mut order = Vec::new();
    for row in map.lines().skip(2).take_while(|line| line.starts_with('|')) {
        for name in row.split('|').nth(1).unwrap().split(',') {
            order.push(name.trim_matches([' ', '`', '/']).trim_end_matches(".rs"));
        }
    }
    let rank = |module: &Module| order.iter().position(|name| *name == module[0]);
    let server_side = ["http", "service", "store"];
    for (module, targets) in imports() {
        assert!(rank(&module).is_some(), "{module:?} is not on the map");
        for target in targets {
            assert!(
                rank(&module) <= rank(&target),
                "{module:?} imports {target:?}"
            );
            let is_client_side = ["air", "client", "api"].contains(&module[0].as_str());
            assert!(
                !is_client_side || !server_side.contains(&target[0].as_str()),
                "{module:?} imports {target:?}"
            );
        }
    }
}
