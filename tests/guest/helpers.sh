# shellcheck shell=bash
# What the checks ask and assert.

fail() {
  echo "$*" >&2
  exit 1
}

same() { [[ $1 == "$2" ]] || fail "expected '$2', and got '$1'"; }

mentions() { [[ $1 == *"$2"* ]] || fail "expected '$2' in: $1"; }

lacks() { [[ $1 != *"$2"* ]] || fail "did not expect '$2' in: $1"; }

fails() { if "$@"; then fail "should have failed: $*"; fi; }

# within SECONDS COMMAND...
within() {
  local deadline=$((SECONDS + $1))
  until "${@:2}" &>/dev/null; do
    ((SECONDS < deadline)) || fail "waited $1 seconds in vain for: ${*:2}"
    sleep 0.3
  done
}

await() { within 90 "$@"; }

# property UNIT NAME
property() { systemctl show "$1" --property "$2" --value; }

# has UNIT NAME PATTERN
has() { property "$1" "$2" | grep -qiE "$3"; }

# What the units have logged during this check. Arguments go to journalctl.
journal() {
  journalctl --sync
  journalctl --quiet --output cat --since "@$(</run/check.began)" --unit 'posse*' --unit 'gitlab-sidekiq*' "$@"
}

# logged TEXT [JOURNALCTL_ARGUMENT...]
logged() { [[ $(journal "${@:2}") == *"$1"* ]]; }
