# frozen_string_literal: true

# Changes methods of Sidekiq's classes in a way that any later patch can build on.
module Wrapping
  # Puts the methods of +wrappers+ in place of the class's own, which they reach with +super+. Module#prepend would do
  # the same, but any later patch that uses alias_method would then call itself for ever.
  def self.wrap(klass, wrappers)
    originals = Module.new
    (wrappers.instance_methods + wrappers.private_instance_methods).each do |name|
      original = own_method(klass, name) or next

      originals.define_method(name) { |*arguments, &block| original.bind_call(self, *arguments, &block) }
      originals.send(:ruby2_keywords, name)
      klass.remove_method(name)
    end
    klass.include(wrappers, originals)
  end

  # Nil unless the class itself defines the method.
  def self.own_method(klass, name)
    return unless klass.method_defined?(name) || klass.private_method_defined?(name)

    found = klass.instance_method(name)
    found = found.super_method while found && found.owner != klass
    found
  end
end
