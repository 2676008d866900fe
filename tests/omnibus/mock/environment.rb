# frozen_string_literal: true

require "etc"
require "sidekiq"

VERSION = File.read(File.expand_path("../VERSION", __dir__)).strip
DAEMON = defined?(Posse) ? "posse" : "sidekiq"

def break_at(moment)
  raise "broken at #{moment}" if DAEMON == "posse" && File.exist?("/run/break-at-#{moment}")
end

break_at :load
Sidekiq.configure_server do |config|
  config.redis = { url: "unix:///var/opt/gitlab/redis/redis.socket" }
  config.on(:startup) { break_at :startup }
end

# Writes down what ran it, and in what surroundings.
class ReportWorker
  include Sidekiq::Worker

  def perform(name)
    variables = ENV.values_at("EXECJS_RUNTIME", "prometheus_multiproc_dir")
    facts = [DAEMON, VERSION, Etc.getpwuid.name, Dir.pwd, *variables, Process.getrlimit(:NOFILE).first]
    File.write("#{name}.new", facts.join(" "))
    File.rename("#{name}.new", name)
  end
end
