# frozen_string_literal: true

require "etc"

# A PostgreSQL server on loopback, with the tables of the realistic mix.
class Database
  CUSTOMERS = 1000
  SCHEMA = <<~SQL.freeze
    create table customers (id serial primary key, name text, updated_at timestamp);
    create table purchases (id serial primary key, customer_id int, item text, cents int, created_at timestamp);
    create table notices (id serial primary key, customer_id int, body text, created_at timestamp);
    create index on purchases (customer_id);
    insert into customers (name) select 'customer ' || n from generate_series(1, #{CUSTOMERS}) n;
    insert into purchases (customer_id, item, cents, created_at)
      select 1 + n % #{CUSTOMERS}, 'item_' || n, n, now() from generate_series(1, #{CUSTOMERS * 10}) n;
    analyze;
  SQL

  def self.program(name) = Dir["/usr/lib/postgresql/*/bin/#{name}"].max || name

  def initialize(port)
    @port = port
    @directory = Dir.mktmpdir("posse-bench-database-")
    # PostgreSQL refuses to run as root.
    owner = Process.euid.zero? ? Etc.getpwnam("nobody").then { |user| { uid: user.uid, gid: user.gid } } : {}
    File.chown(owner[:uid], owner[:gid], @directory)
    quiet = { chdir: @directory, %i[out err] => File::NULL, **owner }
    system(Database.program("initdb"), "-D", ".", "-U", "bench", "-A", "trust", exception: true, **quiet)
    @pid = spawn(Database.program("postgres"), "-D", ".", "-h", "127.0.0.1", "-p", port.to_s, "-k", "", "-N", "300",
                 "-c", "synchronous_commit=off", **quiet)
  end

  def url = "postgres://bench@127.0.0.1:#{@port}/postgres"

  # False until the server answers.
  def fill = system(Database.program("psql"), "-qc", SCHEMA, url, err: File::NULL)

  def close
    Process.kill("INT", @pid)
    Process.wait(@pid)
    FileUtils.rm_r(@directory)
  end
end
