//! Joining a Lua script with the modules that it requires. `lua/README.md` describes the library.

use std::collections::BTreeSet;
use std::fmt::Write;

use crate::keys;

macro_rules! files {
    ($directory:literal: $($name:literal),+ $(,)?) => {
        &[$(($name, include_str!(concat!("../lua/", $directory, "/", $name, ".lua")))),+]
    };
}

const MODULES: &[(&str, &str)] = files!("lib":
    "asides", "backlog", "batches", "cancellations", "commands", "controls", "dead", "due", "holding", "holds",
    "lanes", "limit_fetch", "limits", "locks", "memory", "moves", "places", "pushes", "reports", "slots", "taking",
    "turns", "write_backs",
);

/// The scripts that Ruby calls.
const FOR_RUBY: &[(&str, &str)] = files!("scripts":
    "cancel", "change_batches", "clear_waitlist", "count_waitlists", "delete_held_back", "forget", "give_up", "mark_batch",
    "move", "push", "read_reports", "release", "restore", "revoke", "survey_waitlists", "tend_holds", "unlock",
);

/// Dragonfly otherwise refuses a script that works out its own keys.
const PROLOGUE: &str = "\
--!df flags=allow-undeclared-keys
local modules, package = {}, { loaded = {} }
local function require(name)
  package.loaded[name] = package.loaded[name] or modules[name]()
  return package.loaded[name]
end
";

/// Every version of Redis then reports an error in the same words.
const EPILOGUE: &str = "\
local is_done, result = pcall(main, args)
if is_done then
  return result
end
return redis.error_reply(tostring(result))
";

/// One script, ready for Redis.
pub fn link(script: &str) -> String {
    let main = format!("local function main(...)\n{}end\n", code_of(script));
    [PROLOGUE, &modules_for([script]), &main, "local args = cjson.decode(ARGV[1])\n", EPILOGUE].concat()
}

/// The scripts that Ruby calls, as one. Its argument `script` names the one to run.
pub(crate) fn scripts_for_ruby() -> String {
    let mut scripts = String::from("local scripts = {}\n");
    for (name, source) in FOR_RUBY {
        _ = write!(scripts, "function scripts.{name}(...)\n{}end\n", code_of(source));
    }
    let choice = "local args = cjson.decode(ARGV[1])\nlocal main = scripts[args.script]\n";
    [PROLOGUE, &modules_for(FOR_RUBY.iter().map(|(_, source)| *source)), &scripts, choice, EPILOGUE].concat()
}

/// The definitions of all the modules that these sources require, directly or not.
fn modules_for<'a>(sources: impl IntoIterator<Item = &'a str>) -> String {
    let mut unread = Vec::from_iter(sources);
    let mut needed = BTreeSet::new();
    while let Some(source) = unread.pop() {
        let names = source.split("require('").skip(1).filter_map(|rest| rest.split('\'').next());
        for name in names.filter(|name| *name != "keys") {
            let module = MODULES.iter().find(|(known, _)| *known == name);
            let module = module.unwrap_or_else(|| panic!("a script requires {name}, which MODULES lacks"));
            if needed.insert(module) {
                unread.push(module.1);
            }
        }
    }
    needed.into_iter().map(|(name, source)| format!("function modules.{name}()\n{}end\n", code_of(source))).collect()
}

/// The source without its comments, and with each `keys.NAME` spelt out, so that no call builds the table of keys.
pub fn code_of(source: &str) -> String {
    let is_code =
        |line: &&str| !(line.is_empty() || line.trim_start().starts_with("--") || line.contains("require('keys')"));
    let mut code = String::new();
    for line in source.lines().filter(is_code) {
        let mut rest = line;
        while let Some((before, after)) = rest.split_once("keys.") {
            let (name, after) = after.split_at(after.find(|letter| !is_in_name(letter)).unwrap_or(after.len()));
            match before.ends_with(|letter| is_in_name(letter) || letter == '.') {
                true => _ = write!(code, "{before}keys.{name}"),
                false => _ = write!(code, "{before}'{}'", keys::named(name)),
            }
            rest = after;
        }
        _ = writeln!(code, "{rest}");
    }
    code
}

fn is_in_name(letter: char) -> bool {
    letter.is_ascii_alphanumeric() || letter == '_'
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn a_script_gets_the_modules_that_it_needs_and_its_keys_spelt_out() {
        let linked =
            link("-- keys.nothing\nlocal keys = require('keys')\nreturn require('dead'), keys.dead, a.keys.dead");
        let defined = linked.lines().filter_map(|line| line.strip_prefix("function modules."));
        assert_eq!(Vec::from_iter(defined), ["commands()", "dead()"]);
        assert!(linked.contains("main(...)\nreturn require('dead'), 'dead', a.keys.dead\nend"), "{linked}");
    }

    #[test]
    fn every_script_links_and_states_its_input_and_its_reply() {
        for file in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/lua/scripts")).unwrap() {
            let path = file.unwrap().path();
            let source = fs::read_to_string(&path).unwrap();
            assert!(source.contains("\n-- Input\n") && source.contains("\n-- Reply\n"), "{path:?} has no header");
            assert!(!link(&source).contains("require('keys')"), "{path:?}");
        }
    }
}
