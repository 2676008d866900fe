# shellcheck shell=bash
# Sourced by the other scripts.

# need PROBE=PACKAGE...
# Makes sure of each program, or each `gem:NAME`, by installing Debian's PACKAGE for it. Elsewhere it says what is missing.
need() {
  local pair probe missing=() packages=()
  for pair in "$@"; do
    probe=${pair%%=*}
    case $probe in
      gem:*) ruby -e 'Gem::Specification.find_by_name(ARGV[0])' "${probe#gem:}" >/dev/null 2>&1 && continue ;;
      *) command -v "$probe" >/dev/null && continue ;;
    esac
    missing+=("$probe")
    packages+=("${pair#*=}")
  done
  [ ${#missing[@]} -gt 0 ] || return 0

  if ! command -v apt-get >/dev/null; then
    echo "Please install these, and run this again: ${missing[*]}" >&2
    exit 1
  fi
  local as_root=()
  [ "$(id -u)" = 0 ] || as_root=(sudo)
  echo "Installing Debian's packages: ${packages[*]}" >&2
  "${as_root[@]}" apt-get update -qq >&2
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "${packages[@]}" >/dev/null
}

# What building Posse and running a Sidekiq job take.
need_basics() {
  if ! command -v cargo >/dev/null; then
    echo "Please install Rust 1.95 or later, with rustup, and run this again." >&2
    exit 1
  fi
  need cc=build-essential redis-server=redis-server ruby=ruby gem:sidekiq=ruby-sidekiq
}
