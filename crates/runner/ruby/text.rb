# frozen_string_literal: true

module Posse
  module Host
    # Turns whatever the app hands us into data that JSON can carry.
    module Text
      MAX_MESSAGE = 10_000
      MAX_FRAMES = 1000

      module_function

      def utf8(text)
        return text.dup.force_encoding(Encoding::UTF_8).scrub if text.encoding == Encoding::BINARY || text.ascii_only?
        return text.dup.force_encoding(Encoding::UTF_8).scrub if text.encoding == Encoding::US_ASCII

        text.encode(Encoding::UTF_8, invalid: :replace, undef: :replace).scrub
      rescue EncodingError
        utf8(text.b)
      end

      def plain(value, depth = 0)
        case value
        when Integer, true, false, nil then value
        when Float then value.finite? ? value : nil
        when Hash then depth > 8 ? "..." : value.to_h { |key, item| [utf8(key.to_s), plain(item, depth + 1)] }
        when Array then depth > 8 ? "..." : value.map { |item| plain(item, depth + 1) }
        else utf8(value.to_s)
        end
      end

      # An exception as the pool's Failure.
      def failure(error, cleaner = nil)
        { class: utf8(error.class.name || error.class.to_s), message: message(error),
          backtrace: frames(error, cleaner), cause_class: error.cause&.class&.name,
          is_planned: error.class.ancestors.any? { |base| base.name == "Gitlab::SidekiqMiddleware::RetryError" } }
      end

      def message(error)
        utf8(error.message.to_s[0, MAX_MESSAGE])
      rescue Exception => e
        "(reading this error's message raised #{e.class})"
      end

      def frames(source, cleaner = nil)
        lines = source.backtrace || []
        lines = cleaner.call(lines) if cleaner
        lines.first(MAX_FRAMES).map { |line| utf8(line.to_s[0, 1000]) }
      rescue StandardError
        []
      end

      # What a hook did to +job+, which was parsed from +json+, as the pool's Changes.
      def changes(json, job)
        before = Sidekiq.load_json(json)
        is_same = ->(key, value) { before.key?(key) && before[key].eql?(value) }
        touched = job.reject(&is_same)
        # What it has set may differ only in ways that JSON does not keep, as a symbol does from a string.
        touched = Sidekiq.load_json(Sidekiq.dump_json(touched)) unless touched.empty?
        { set: touched.reject(&is_same).to_a, removed: before.keys - job.keys - touched.keys }
      rescue JSON::JSONError, EncodingError
        { set: [], removed: [] }
      end
    end
  end
end
