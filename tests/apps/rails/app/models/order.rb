# frozen_string_literal: true

# Has `dollars`, and is getting `cents`.
class Order < ActiveRecord::Base
  def self.create_table(count)
    connection.execute("CREATE TABLE orders (id INTEGER PRIMARY KEY, dollars INTEGER, cents INTEGER)")
    insert_all((1..count).map { |id| { id: id, dollars: id * 3 } })
  end
end
