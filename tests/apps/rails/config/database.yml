production: &database
  adapter: sqlite3
  database: shop.sqlite3
  pool: 2
  checkout_timeout: 1
  timeout: 10000
development: *database
