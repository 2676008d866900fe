//! The part of the store that Ruby needs: the names of keys, some of the scripts, and the files in `ruby/`.

use crate::{keys, linker};

const FILES: [&str; 6] = [
    include_str!("../ruby/script.rb"),
    include_str!("../ruby/wrapping.rb"),
    include_str!("../ruby/continuation.rb"),
    include_str!("../ruby/held_back.rb"),
    include_str!("../ruby/removals.rb"),
    include_str!("../ruby/sidekiq_api.rb"),
];
const MAGIC_COMMENT: &str = "# frozen_string_literal: true\n";

/// One Ruby file, which defines the module `Store` within the module `parent`.
///
/// A runner's copy has another parent than the gem's, because the app's gem may be of another release.
pub fn ruby_library(parent: &str) -> String {
    let entries = keys::SOURCE.lines().filter_map(|line| line.trim().strip_suffix("',")?.split_once(" = '"));
    let keys = String::from_iter(entries.map(|(name, key)| format!("  {} = {key:?}\n", name.to_uppercase())));
    let files = FILES.map(|file| file.trim_start_matches(MAGIC_COMMENT)).concat();
    let lua = linker::scripts_for_ruby();
    format!(
        "{MAGIC_COMMENT}\n# This file is generated from crates/store, by script/update-gem. Do not edit it.\n\n\
         module {parent}\nmodule Store\nmodule Keys\n{keys}end\n\nLUA = <<'LUA'\n{lua}LUA\n{files}end\nend\n"
    )
}

#[cfg(test)]
mod tests {
    use std::fs;

    /// `script/update-gem` sets the variable.
    #[test]
    fn the_gem_has_the_current_library() {
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../clients/ruby/lib/posse/store.rb");
        let library = super::ruby_library("Posse");
        if std::env::var_os("POSSE_UPDATE_GEM").is_some() {
            fs::write(path, &library).unwrap();
        }
        assert!(fs::read_to_string(path).unwrap() == library, "{path} is out of date; run script/update-gem");
    }
}
