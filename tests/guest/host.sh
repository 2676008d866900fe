# shellcheck shell=bash
# What the checks do to the guest.

readonly settings=/etc/posse/posse.rb drop_ins=/usr/share/doc/posse/systemd package=target/debian/posse_guest.deb

# Undoes whatever a check may have done, short of installing the package.
reset_host() {
  systemctl kill --signal KILL 'posse*' 'gitlab-sidekiq*' || true
  systemctl stop 'posse*' 'gitlab-sidekiq*'
  systemctl reset-failed
  rm -rf /etc/systemd/system/{,*.wants/}{posse,gitlab-sidekiq}* /var/{lib,log}/posse* /etc/gitlab /srv/* /var/mail/*
  rm -f /usr/local/bin/posse /etc/posse/*
  systemctl daemon-reload
  redis-cli flushall
  id deploy || useradd --create-home deploy
  date +%s.%6N >/run/check.began
}

purge_package() {
  dpkg --purge posse
  rm -f /etc/logrotate.d/posse
  if id posse; then userdel posse; fi
}

# Leaves the package installed, with settings under which the class Shell runs a line of shell.
install_package() {
  [[ -x /usr/bin/posse ]] || dpkg --install $package
  install -m 755 tests/guest/shell-worker /usr/local/bin/
  install -m 640 -g posse /dev/null $settings
  add_setting "posse['workers'] = { 'Shell' => { 'command' => ['shell-worker'] } }"
}

add_setting() { echo "$1" >>$settings; }

# add_instance NAME: gives it the settings so far.
add_instance() { install -m 644 $settings "/etc/posse/$1.rb"; }

# override UNIT LINE...
override() {
  mkdir -p "/etc/systemd/system/$1.service.d"
  printf '%s\n' '[Service]' "${@:2}" >"/etc/systemd/system/$1.service.d/override.conf"
  systemctl daemon-reload
}

# add_drop_in UNIT NAME: one that the package ships.
add_drop_in() {
  install -D -m 644 -t "/etc/systemd/system/$1.service.d" "$drop_ins/$2.conf"
  systemctl daemon-reload
}

# use_app CODE
use_app() {
  printf 'require "sidekiq"\n%s\n' "$1" >/srv/app.rb
  add_setting "posse['require'] = '/srv/app.rb'"
}

# enqueue SCRIPT [FLAG...]: the script may hold no double quote.
enqueue() { posse enqueue Shell "[\"$1\"]" "${@:2}"; }
