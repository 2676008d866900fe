//! Runs the Lua's own tests, which are in `crates/store/lua/tests`. `support.lua` there says how they are written.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::fs;

use bytes::Bytes;
use mlua::{Function, Lua, Table};

use crate::redis::{Scripts, Server, Step, to_lua};
use crate::replay::RealRedis;
use crate::time::{START, both_clocks};

const LIBRARY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../store/lua");
/// A test's plain commands go through a script too, so that a replay has them.
const PLAIN: &str = "return redis.pcall(unpack(ARGV))";
/// The connection that the scripts run on. Plain commands come from another, which tracks no key.
const POOL: u64 = 1;

struct Test {
    name: String,
    body: Function,
}

struct Suite {
    lua: Lua,
    tests: Vec<Test>,
    /// Each script by its name, ready for Redis.
    sources: HashMap<String, Bytes>,
}

impl Suite {
    fn load() -> mlua::Result<Self> {
        let lua = Lua::new();
        lua.globals().set("keys", lua.load(fs::read_to_string(format!("{LIBRARY}/keys.lua"))?).eval::<Table>()?)?;
        let mut files = files_in("tests");
        files.sort_by_key(|(name, _)| (name != "support", name.clone()));
        for (name, source) in files {
            lua.load(source).set_name(format!("@tests/{name}.lua")).exec()?;
        }
        let test = |entry: Table| Ok(Test { name: entry.get("name")?, body: entry.get("body")? });
        let tests = lua.globals().get::<Vec<Table>>("tests")?.into_iter().map(test).collect::<mlua::Result<_>>()?;
        let linked =
            files_in("scripts").into_iter().map(|(name, source)| (name, posse_store::link_lua(&source).into()));
        Ok(Self { lua, tests, sources: linked.chain([(String::new(), PLAIN.into())]).collect() })
    }

    /// Runs a test on an empty Redis, which Lua knows as `server`.
    fn run(&self, test: &Test, server: &mut Server<'_>) -> mlua::Result<()> {
        let (server, now) = (RefCell::new(server), Cell::new(both_clocks(START).time.as_micros()));
        let eval = |lua: &Lua, (name, words): (String, Vec<String>)| {
            let words = [self.sources[&name].clone()].into_iter().chain(words.into_iter().map(Bytes::from));
            let tracker = (!name.is_empty()).then_some(POOL);
            match server.borrow_mut().run(now.get(), "EVAL", &Vec::from_iter(words), tracker) {
                Ok(reply) => to_lua(lua, reply),
                Err(cause) => Err(mlua::Error::runtime(cause)),
            }
        };
        let wait = |_: &Lua, millis: u64| {
            now.set(now.get() + 1000 * millis);
            Ok(now.get() / 1000)
        };
        let forbid = |_: &Lua, (command, start): (String, String)| {
            server.borrow().data().forbidden.push((command, start));
            Ok(())
        };
        let use_memory = |_: &Lua, percent: u8| {
            let server = server.borrow();
            server.data().percent_used = percent;
            server.data().is_full = percent >= 100;
            Ok(())
        };
        let is_tracked = |_: &Lua, key: String| Ok(server.borrow().data().tracked.contains(key.as_bytes()));
        let has_changed = |_: &Lua, key: String| {
            Ok(server.borrow_mut().take_changes(POOL).iter().any(|(changed, _)| *changed == key))
        };
        self.lua.scope(|scope| {
            let functions = [
                ("eval", scope.create_function(eval)?),
                ("wait", scope.create_function(wait)?),
                ("forbid", scope.create_function(forbid)?),
                ("use_memory", scope.create_function(use_memory)?),
                ("is_tracked", scope.create_function(is_tracked)?),
                ("has_changed", scope.create_function(has_changed)?),
            ];
            self.lua.globals().set("server", self.lua.create_table_from(functions)?)?;
            test.body.call(())
        })
    }
}

/// The name and the text of each Lua file in one of the library's directories.
fn files_in(directory: &str) -> Vec<(String, String)> {
    let paths = fs::read_dir(format!("{LIBRARY}/{directory}")).unwrap().map(|file| file.unwrap().path());
    paths.map(|path| (path.file_stem().unwrap().to_str().unwrap().into(), fs::read_to_string(path).unwrap())).collect()
}

#[test]
fn the_luas_own_tests_pass() {
    let (suite, mut scripts) = (Suite::load().unwrap(), Scripts::new().unwrap());
    assert!(!suite.tests.is_empty());
    let mut failure_of = |test: &Test| {
        let failure = suite.run(test, &mut Server::new(&mut scripts, false)).err()?;
        Some(format!("{}:\n{failure}\n", test.name))
    };
    let failures = String::from_iter(suite.tests.iter().filter_map(&mut failure_of));
    assert!(failures.is_empty(), "{failures}");
}

#[test]
fn a_real_redis_gives_them_the_same_answers() {
    let (suite, mut scripts, directory) =
        (Suite::load().unwrap(), Scripts::new().unwrap(), tempfile::tempdir().unwrap());
    let mut real = RealRedis::start(directory.path());
    for test in &suite.tests {
        let mut server = Server::new(&mut scripts, true);
        suite.run(test, &mut server).unwrap();
        let ending = Step::Check(server.keyspace().clone());
        real.replay(server.trace.take().unwrap().into_iter().chain([ending]), &test.name);
    }
}
