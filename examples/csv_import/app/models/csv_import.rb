# frozen_string_literal: true

require "csv"

# Imports a file of orders as a batch, and writes a report when every row is in.
class CsvImport
  ROWS_PER_JOB = 50

  # Returns the batch's id, for `posse batches show`.
  def self.start(path)
    batch = Posse::Batch.new
    batch.description = "Import of #{File.basename(path)}"
    batch.on(:success, self, "path" => path)
    batch.jobs do
      CSV.foreach(path, headers: true).each_slice(ROWS_PER_JOB) { |rows| ImportRowsJob.perform_later(rows.map(&:to_h)) }
    end
    batch.bid
  end

  def on_success(_status, options)
    File.write("#{options["path"]}.report", "#{Order.count} orders worth #{Order.sum(:dollars)} dollars\n")
  end
end
