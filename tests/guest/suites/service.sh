# shellcheck shell=bash
# How the units and the daemon behave together.

set_up() { install_package; }

# A unit that systemd means to start again is `activating`, and never comes to be `failed` with no restart counted.
fails_for_good() {
  fails systemctl start "$1"
  await has "$1" ActiveState '^failed'
  same "$(property "$1" ExecMainStatus) $(property "$1" NRestarts)" '78 0'
}

held_back() { [[ $(posse status) == *pause_or_limit* ]]; }

metric_is() { [[ $(curl -fsS localhost:8082/metrics) == *$'\n'"$1 $2"* ]]; }

check_a_job_can_hand_mail_to_postfix() {
  systemctl start posse
  enqueue 'echo Subject: from a job | /usr/sbin/sendmail deploy'
  await grep -q 'from a job' /var/mail/deploy
}

check_a_command_under_sudo_reaches_the_daemons_redis() {
  add_setting "posse['redis_url'] = 'redis://localhost/3'"
  systemctl start posse
  mentions "$(sudo posse pause --class Shell 2>&1)" /3
  enqueue 'touch ran'
  await held_back
  fails test -e /var/lib/posse/ran

  sudo posse resume --class Shell
  await test -e /var/lib/posse/ran
  mentions "$(posse status --redis-url redis://localhost/4 2>&1)" warning
}

check_a_failed_reload_says_so_and_a_good_one_mends_it() {
  add_setting "posse['metrics_address'] = '8082'"
  systemctl start posse
  supervisor=$(property posse MainPID)
  add_instance sound
  add_setting "posse['leese'] = 3"
  fails systemctl reload posse
  await has posse StatusText reload
  metric_is posse_last_reload_successful 0
  logged leese --priority err
  enqueue 'touch ran' --config /etc/posse/sound.rb
  await test -e /var/lib/posse/ran

  sed -i /leese/d /etc/posse/posse.rb
  systemctl reload posse
  metric_is posse_last_reload_successful 1
  same "$(property posse MainPID)" "$supervisor"
}

check_a_reload_of_broken_code_fails() {
  use_app ''
  systemctl start posse
  echo 'raise "broken release"' >>/srv/app.rb
  fails systemctl reload posse
  logged 'broken release'
  await has posse ActiveState '^active'
}

check_a_reload_that_outlasts_the_time_limit_goes_on() {
  use_app 'sleep 0.1 while File.exist?("/srv/hold")'
  systemctl start posse
  supervisor=$(property posse MainPID)
  override posse TimeoutStartSec=3
  echo 'File.write("reloaded", "")' >>/srv/app.rb
  touch /srv/hold
  systemctl reload posse &
  await logged 'Reload operation timed out'
  rm /srv/hold
  fails wait $!
  await test -e /var/lib/posse/reloaded
  await has posse ActiveState '^active'
  same "$(property posse MainPID)" "$supervisor"
}

check_a_stop_may_outlast_the_units_time_limit() {
  add_setting "sidekiq['shutdown_timeout'] = 7200"
  override posse TimeoutStopSec=2
  systemctl start posse
  enqueue 'touch began; until [ -e go ]; do sleep 0.1; done; sleep 8; touch ended'
  await test -e /var/lib/posse/began
  systemctl stop posse &
  await has posse ActiveState '^deactivating'
  touch /var/lib/posse/go
  wait $!
  test -e /var/lib/posse/ended
  same "$(property posse Result)" success
}

check_bad_settings_do_not_restart_in_a_loop() {
  add_setting "posse['leese'] = 3"
  add_instance other
  fails_for_good posse
  logged leese --priority err
  fails_for_good posse@other
}

check_settings_that_the_user_cannot_read_do_not_restart_in_a_loop() {
  override posse User=deploy
  fails_for_good posse
  logged /etc/posse/posse.rb --priority err
}

check_bad_root_only_settings_fail_a_reload_and_do_not_restart_in_a_loop() {
  install -D -m 600 /etc/posse/posse.rb /etc/gitlab/gitlab.rb
  add_drop_in posse root-only-settings
  systemctl start posse
  echo "posse['leese'] = 3" >>/etc/gitlab/gitlab.rb
  fails systemctl reload posse
  has posse ActiveState '^active'

  systemctl stop posse
  date +%s.%6N >/run/check.began
  fails_for_good posse
  logged leese
}

check_the_drop_in_for_gitlab_reports_a_reload() {
  mkdir -p /home/git/gitlab/{config,tmp/pids}
  cp -r tests/guest/rails/. /home/git/gitlab
  chown -R deploy: /home/git
  printf '%s\n' '[Service]' Type=notify User=deploy WorkingDirectory=/home/git/gitlab Restart=on-failure \
    'Environment=RAILS_ENV=production SIDEKIQ_QUEUES=default' ExecStart=/bin/false \
    >/etc/systemd/system/gitlab-sidekiq.service
  add_drop_in gitlab-sidekiq gitlab-sidekiq
  systemctl start gitlab-sidekiq
  systemctl reload gitlab-sidekiq
  echo 'raise "broken release"' >>/home/git/gitlab/config/environment.rb
  fails systemctl reload gitlab-sidekiq
}

check_lines_carry_their_priority() {
  systemctl start posse
  enqueue 'exit 3'
  await logged '"job_status":"fail"' --priority warning..warning
  logged '"job_status":"start"' --priority info..info
  lacks "$(journal)" '<6>'
}

check_the_journal_has_the_cause_of_a_failed_boot_beside_a_log_file() {
  add_setting "posse['log_file'] = ['/var/log/posse/posse.log']"
  use_app 'raise "no database" unless File.exist?("/srv/database")'
  fails systemctl start posse
  await logged 'no database' --priority err
  grep -q 'no database' /var/log/posse/posse.log

  touch /srv/database
  await has posse ActiveState '^active'
}

check_a_killed_supervisors_job_runs_again_before_its_lease_ends() {
  add_setting "posse['lease'] = 300"
  systemctl start posse
  enqueue 'test -e first && touch second; touch first; sleep 600'
  await test -e /var/lib/posse/first
  systemctl kill --kill-who main --signal KILL posse
  within 30 test -e /var/lib/posse/second
}

check_tstp_to_the_whole_unit_lets_a_command_finish() {
  systemctl start posse
  enqueue 'touch began; until test -e go; do sleep 0.2; done; touch ended'
  await test -e /var/lib/posse/began
  systemctl kill --signal TSTP posse
  await has posse StatusText quiet
  touch /var/lib/posse/go
  await test -e /var/lib/posse/ended
  posse quiet --drain --wait 60
}

check_daemons_of_two_users_keep_their_directories_and_rotate_their_logs() {
  add_instance other
  echo "posse['log_file'] = ['/var/log/posse-other/posse.log']" >>/etc/posse/other.rb
  add_setting "posse['log_file'] = ['/var/log/posse/posse.log']"
  override posse@other User=deploy
  systemctl start posse
  systemctl start posse@other
  same "$(stat -c %U /var/{lib,log}/posse{,-other} | xargs)" 'posse deploy posse deploy'

  logrotate --force /etc/logrotate.d/posse
  for log in /var/log/posse{,-other}/posse.log; do
    test -s "$log.1"
    await grep -q reopened "$log"
  done

  # The instance is told even where posse.service is not running.
  systemctl stop posse
  logrotate --force /etc/logrotate.d/posse
  test -s /var/log/posse-other/posse.log.2.gz
  await grep -q reopened /var/log/posse-other/posse.log
}
