//! The apps besides `Act`.

use std::process::Command;

use super::*;

pub const GITLAB_FETCHER: &str = "require 'sidekiq-reliable-fetch'
    Sidekiq.configure_server do |config|
      config.options[:semi_reliable_fetch] = true
      Sidekiq::ReliableFetch.setup_reliable_fetch!(config)
    end";

/// A world that is a Rails root. The installed Ruby uses Bundler; the unpacked ones cannot.
pub fn shop(ruby: &str) -> World {
    let world = World::on(ruby);
    Finished::of(world.command("cp").args(["-r", &source("tests/apps/rails/."), "."]), b"").ok();
    std::fs::copy(source("tests/apps/ledger.rb"), world.path("config/initializers/ledger.rb")).unwrap();
    if ruby != "ruby" {
        std::fs::remove_file(world.path("Gemfile")).unwrap();
    }
    world
}

/// The `Act` app with the gem's batches, and the helpers of `tests/apps/batches.rb`.
pub fn batch_app(ruby: &str) -> World {
    let world = World::on(ruby);
    world.write("initializer.rb", format!("require '{}'", source("tests/apps/batches.rb")));
    world
}

pub fn console(world: &World, script: &str) -> Value {
    world.ruby(&format!(
        "ENV['RAILS_ENV'] = 'production'; Object.send(:remove_const, :Ledger); require './config/environment'\n{script}"
    ))
}

/// `tests/apps/rust_workers.rs`, which Cargo builds as an example.
pub fn rusty(world: &World, arguments: &[&str]) -> Command {
    let program = std::path::Path::new(POSSE).with_file_name("examples/rust_workers");
    assert!(program.exists(), "run `cargo test` without --test, or `cargo build --examples` first");
    let mut command = world.command(program);
    command.args(arguments);
    command
}
