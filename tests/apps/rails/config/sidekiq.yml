:concurrency: <%= 3 + 3 %>
:timeout: 2
:queues: [default, mailers]
production:
  :shop_setting: from the file
