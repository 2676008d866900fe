//! A seeded simulator for the engine and the store.

#![cfg(test)]
#![allow(dead_code, unused_imports)]

mod redis;
mod scenario;
mod time;
mod work;
