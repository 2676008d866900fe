# frozen_string_literal: true

# Serves Sidekiq's own Web UI on the loopback port in ARGV.

require "rack"
require "rack/session/cookie"
require "securerandom"
require "sidekiq/web"
require "webrick"

app = Rack::Session::Cookie.new(Sidekiq::Web, secret: SecureRandom.hex(64))
require "rackup" unless Rack.release < "3"
(Rack.release < "3" ? Rack::Handler : Rackup::Handler)::WEBrick.run(app, Host: "127.0.0.1", Port: Integer(ARGV[0]))
