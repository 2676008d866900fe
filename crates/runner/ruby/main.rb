# frozen_string_literal: true

# The loader's socket has a buffer, which may already hold the first order.
Posse::Host::Runner.new(Posse::Host::Wire.new($posse)).run # rubocop:disable Style/GlobalVars
