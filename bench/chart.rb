# frozen_string_literal: true

# Draws the rates of no-op jobs as bars, in SVG.
module Chart
  BARS = { ruby_gitlab: "Sidekiq with GitLab's fetcher", ruby_sidekiq: "Sidekiq", ruby: "Posse, Ruby jobs",
           rust_rusty: "rusty-sidekiq", rust: "Posse, Rust jobs" }.freeze

  def self.svg(results)
    rates = BARS.to_h { |run, label| [label, results.dig(run, :rate)] }
    scale = 420 / rates.values.max
    bars = rates.each_with_index.map { |(label, rate), index| bar(label, rate, 40 + (index * 32), rate * scale) }
    <<~SVG
      <svg xmlns="http://www.w3.org/2000/svg" width="720" height="210" font-family="sans-serif" font-size="14">
      <rect width="720" height="210" fill="white"/>
      <text x="10" y="22" font-weight="bold">No-op jobs a second</text>
      #{bars.join("\n")}
      </svg>
    SVG
  end

  def self.bar(label, rate, top, width)
    colour = label.start_with?("Posse") ? "#c2571a" : "#8a939c"
    %(<text x="210" y="#{top + 17}" text-anchor="end">#{label}</text>) +
      %(<rect x="218" y="#{top}" width="#{width.round}" height="24" fill="#{colour}"/>) +
      %(<text x="#{width.round + 224}" y="#{top + 17}">#{Chart.number(rate)}</text>)
  end

  # Three significant digits.
  def self.number(value)
    return format("%.3g", value) if value < 100

    value.round(2 - Math.log10(value).floor).to_i.to_s.gsub(/\B(?=(\d{3})+\z)/, ",")
  end
end
