# shellcheck shell=bash
# The recipes of docs/operations.md, as the page has them.

set_up() { :; }

# Prints the heading above each block of shell, or with an argument the blocks under that heading.
read_page() {
  awk -v wanted="${1-}" '
    inside && /^```/ { inside = 0 }
    inside { if (heading == wanted) print; next }
    /^#+ / { heading = $0; sub(/^#+ /, "", heading) }
    /^```sh$/ { inside = 1; if (wanted == "") print heading }
  ' docs/operations.md
}

# Runs the recipe under a heading, stopping at its first failure, and leaves what it printed in $said.
follow() {
  local recipe
  recipe=$(read_page "$1")
  [[ $recipe ]] || fail "the page has no recipe under '$1'"
  said=$(timeout 600 bash -e -o pipefail -c "$recipe" 2>&1) || fail "$said"$'\n'"the recipe under '$1' failed"
  echo "$said"
}

start_with_an_app() {
  install_package
  install -m 640 -g posse config/posse.rb /etc/posse/
  follow 'Running as a service'
}

check_every_recipe_on_the_page_is_followed() {
  same "$(read_page | sort -u)" "$(sed -n "s/^ *follow '\(.*\)'$/\1/p" "${BASH_SOURCE[0]}" | sort -u)"
}

check_a_new_user_installs_it_and_runs_a_job() {
  purge_package
  follow 'Installing'
  same "$(stat -c '%U:%G %a' /etc/posse/posse.rb)" 'root:posse 640'
  same "$(property posse ActiveState)" inactive

  follow 'Running as a service'
  await logged 'Hello, Ann'
  await has posse StatusText '1 done'
  same "$(systemctl is-enabled posse)" enabled

  follow 'Looking at queues'
  mentions "$said" working
  lacks "$said" warning
}

check_a_rails_app_runs_as_its_own_user_and_hardened() {
  start_with_an_app
  cp -r tests/guest/rails /srv/app
  chown -R deploy: /srv/app
  sudo -u deploy env --chdir /srv/app bundle install --local

  follow 'A Rails app, as its own user'
  posse enqueue NoteWorker '["plain"]'
  await grep -qx production /srv/app/plain
  same "$(stat -c %U /srv/app/plain)" deploy
  systemctl reload posse

  follow 'Hardening'
  grep -q 'NoNewPrivs:.1' "/proc/$(property posse MainPID)/status"
  posse enqueue NoteWorker '["strict"]'
  await grep -qx production /srv/app/strict
  systemctl reload posse
}

check_a_second_daemon_runs_and_outlasts_the_first() {
  start_with_an_app
  follow 'Several daemons'
  await grep -q 'Hello, Bob' /var/log/posse-reports/posse.log

  follow 'Reloading, quieting and stopping'
  await has posse ActiveState '^inactive'
  same "$(property posse Result)" success
  has posse@reports StatusText ready
}

check_settings_that_only_root_may_read_are_used() {
  start_with_an_app
  mkdir -m 700 /etc/gitlab
  cp /etc/posse/posse.rb /etc/gitlab/jobs.rb
  printf '%s\n' "from_file '/etc/gitlab/jobs.rb'" "sidekiq['queue_groups'] = ['private']" >/etc/gitlab/gitlab.rb

  follow 'Settings that only root may read'
  mentions "$said" private

  echo "sidekiq['queue_groups'] = ['changed']" >>/etc/gitlab/gitlab.rb
  systemctl reload posse
  mentions "$(posse status --config /run/posse/settings.rb)" changed
}

check_stored_jobs_are_listed_shown_and_deleted() {
  install_package
  echo '- { name: default, worker_name: ImportWorker, feature_category: importers }' >/srv/all_queues.yml
  add_setting "posse['catalog'] = ['/srv/all_queues.yml']"
  redis-cli zadd dead "$(date +%s)" '{"class": "ImportWorker", "queue": "default", "args": ["a secret"],
    "jid": "5f1e8a0c9b7d3e2f4a6b8c0d", "error_class": "Timeout::Error", "error_message": "too slow"}'
  posse enqueue ImportWorker
  enqueue true

  follow 'Working with stored jobs'
  mentions "$said" 'a secret'
  same "$(redis-cli zcard dead) $(redis-cli llen queue:default)" '1 1'
}

check_it_runs_without_the_package() {
  purge_package
  mkdir -p target/release
  dpkg-deb --fsys-tarfile target/debian/*.deb | tar -x --wildcards --to-stdout '*usr/bin/posse' >target/release/posse

  follow 'Without the package'
  follow 'Running as a service'
  await logged 'Hello, Ann'
  systemctl reload posse
  rm /etc/logrotate.d/posse
}
