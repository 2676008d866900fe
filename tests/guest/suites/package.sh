# shellcheck shell=bash
# What dpkg does to running daemons.

set_up() { install_package; }

upgrade() { dpkg --install target/debian/*.deb; }

check_an_upgrade_restarts_what_runs_and_nothing_else() {
  add_instance running
  add_instance stopped
  systemctl enable posse@stopped
  systemctl start posse posse@running
  service=$(property posse MainPID) instance=$(property posse@running MainPID) before=$(</etc/posse/posse.rb)

  upgrade
  same "$(systemctl is-active posse posse@running posse@stopped | xargs)" 'active active inactive'
  fails has posse MainPID "^$service$"
  fails has posse@running MainPID "^$instance$"
  same "$(</etc/posse/posse.rb)" "$before"
  same "$(property posse@running WorkingDirectory)" /var/lib/posse-running
}

check_an_upgrade_leaves_an_instance_the_directories_that_it_shared() {
  sed -i '/Directory=/s/posse-%i/posse/' /lib/systemd/system/posse@.service
  add_instance placed
  override posse@placed WorkingDirectory=/srv
  add_setting "posse['log_file'] = ['/var/log/posse/old.log']"
  add_instance old
  systemctl start posse@old

  upgrade
  enqueue 'touch ran'
  await test -e /var/lib/posse/ran
  await grep -q '"job_status":"done"' /var/log/posse/old.log
  same "$(property posse@placed WorkingDirectory)" /srv
  same "$(property posse@new WorkingDirectory)" /var/lib/posse-new

  dpkg --purge posse
  same "$(echo /etc/systemd/system/posse*/*)" /etc/systemd/system/posse@placed.service.d/override.conf
}

check_a_removal_stops_every_daemon_and_a_purge_forgets_them() {
  add_setting "sidekiq['shutdown_timeout'] = 1"
  add_instance other
  systemctl enable --now posse@other
  enqueue 'touch began; sleep 600'
  await test -e /var/lib/posse-other/began
  add_setting "sidekiq['queue_groups'] = ['idle']"
  systemctl start posse

  dpkg --remove posse
  fails pgrep --uid posse
  same "$(redis-cli llen queue:default)" 1

  dpkg --purge posse
  same "$(find /etc/systemd/system -name 'posse*')" ''
}
