//! Runs the store's scripts in Lua 5.1, with `redis` and `cjson` as Redis has them.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use bytes::Bytes;
use mlua::{Function, Lua, Table, Value, Variadic};
use posse_store::Reply;

use super::data::Data;

/// It keeps nothing between runs but compiled scripts, so one serves many seeds.
pub struct Scripts {
    lua: Lua,
    compiled: HashMap<Bytes, Function>,
    pub data: Rc<RefCell<Data>>,
}

impl Scripts {
    pub fn new() -> mlua::Result<Self> {
        let (lua, data) = (Lua::new(), Rc::<RefCell<Data>>::default());
        let shared = data.clone();
        let pcall = lua.create_function(move |lua, (command, words): (mlua::LuaString, Variadic<Value>)| {
            let words: Vec<_> = words.iter().map(word).collect();
            match shared.borrow_mut().run(&command.as_bytes(), &words) {
                Ok(reply) => to_lua(lua, reply),
                Err(cause) => lua.create_table_from([("err", cause)]).map(Value::Table),
            }
        })?;
        let error_reply = lua.create_function(|lua, cause: String| lua.create_table_from([("err", cause)]))?;
        let decode = lua.create_function(|lua, text: mlua::LuaString| {
            from_json(lua, serde_json::from_slice(&text.as_bytes()).map_err(mlua::Error::external)?)
        })?;
        lua.globals().set("redis", lua.create_table_from([("pcall", pcall), ("error_reply", error_reply)])?)?;
        lua.globals().set("cjson", lua.create_table_from([("decode", decode)])?)?;
        // Redis refuses a script that reads a global which is not there, or makes one.
        lua.load("KEYS, ARGV = {}, {}; local function refuse(_, name) error('a global: ' .. name) end; setmetatable(_G, { __index = refuse, __newindex = refuse })").exec()?;
        Ok(Self { lua, compiled: HashMap::new(), data })
    }

    pub fn knows(&self, digest: &Bytes) -> bool {
        self.compiled.contains_key(digest)
    }

    pub fn load(&mut self, digest: Bytes, source: &[u8]) -> mlua::Result<()> {
        let source = with_swapped_file(str::from_utf8(source).unwrap());
        self.compiled.insert(digest, self.lua.load(source).set_name("script").into_function()?);
        Ok(())
    }

    pub fn run(&self, digest: &Bytes, keys: &[Bytes], arguments: &[Bytes]) -> mlua::Result<Result<Reply, String>> {
        for (name, values) in [("KEYS", keys), ("ARGV", arguments)] {
            let values: Vec<_> = values.iter().map(|value| self.lua.create_string(value)).collect::<Result<_, _>>()?;
            self.lua.globals().raw_set(name, self.lua.create_sequence_from(values)?)?;
        }
        let result: Value = self.compiled[digest].call(())?;
        let refusal = result.as_table().map(|table| table.raw_get::<Option<String>>("err")).transpose()?.flatten();
        Ok(refusal.map_or_else(|| Ok(from_lua(result)), Err))
    }
}

/// `script/mutants` names one of the store's Lua files and a faulty copy of it, with a colon between them.
fn with_swapped_file(script: &str) -> String {
    let Ok(paths) = std::env::var("POSSE_SIM_SWAP") else { return script.into() };
    let (original, copy) = paths.split_once(':').unwrap();
    let [original, copy] =
        [original, copy].map(|path| posse_store::lua_code_of(&std::fs::read_to_string(path).unwrap()));
    script.replace(&original, &copy)
}

fn word(value: &Value) -> Bytes {
    match value {
        Value::String(text) => Bytes::copy_from_slice(&text.as_bytes()),
        Value::Integer(number) => number.to_string().into(),
        Value::Number(number) => number.to_string().into(),
        other => panic!("a command's argument is {other:?}"),
    }
}

pub fn to_lua(lua: &Lua, reply: Reply) -> mlua::Result<Value> {
    Ok(match reply {
        Reply::Nil => Value::Boolean(false),
        Reply::Number(number) => Value::Number(number),
        Reply::Bytes(bytes) => Value::String(lua.create_string(bytes)?),
        Reply::List(items) => Value::Table(sequence(lua, items.into_iter().map(|item| to_lua(lua, item)))?),
    })
}

fn from_lua(value: Value) -> Reply {
    match value {
        Value::Boolean(true) => Reply::Number(1.0),
        Value::Integer(number) => Reply::Number(number as f64),
        Value::Number(number) => Reply::Number(number.trunc()),
        Value::String(text) => Reply::Bytes(Bytes::copy_from_slice(&text.as_bytes())),
        Value::Table(table) => Reply::List(table.sequence_values().flatten().map(from_lua).collect()),
        _ => Reply::Nil,
    }
}

fn from_json(lua: &Lua, json: serde_json::Value) -> mlua::Result<Value> {
    use serde_json::Value as Json;
    Ok(match json {
        Json::Null => panic!("a script's argument is null, which Lua takes for true"),
        Json::Bool(flag) => Value::Boolean(flag),
        Json::Number(number) => Value::Number(number.as_f64().unwrap_or_default()),
        Json::String(text) => Value::String(lua.create_string(text)?),
        Json::Array(items) => Value::Table(sequence(lua, items.into_iter().map(|item| from_json(lua, item)))?),
        Json::Object(members) => {
            let table = lua.create_table_with_capacity(0, members.len())?;
            members.into_iter().try_for_each(|(name, value)| table.raw_set(name, from_json(lua, value)?))?;
            Value::Table(table)
        }
    })
}

fn sequence(lua: &Lua, values: impl ExactSizeIterator<Item = mlua::Result<Value>>) -> mlua::Result<Table> {
    let table = lua.create_table_with_capacity(values.len(), 0)?;
    values.into_iter().try_for_each(|value| table.raw_push(value?))?;
    Ok(table)
}
