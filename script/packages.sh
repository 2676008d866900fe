# shellcheck shell=bash
# Sourced by the other scripts.

as_root() {
  if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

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
  echo "Installing Debian's packages: ${packages[*]}" >&2
  as_root apt-get update -qq >&2
  as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "${packages[@]}" >/dev/null
}

# What building Posse and running a Sidekiq job take.
need_basics() {
  if ! command -v cargo >/dev/null; then
    echo "Please install Rust 1.95 or later, with rustup, and run this again." >&2
    exit 1
  fi
  need cc=build-essential redis-server=redis-server ruby=ruby gem:sidekiq=ruby-sidekiq
}

# Prints the mirror that apt has Debian's packages from, or nothing if apt has read no list from one.
debian_mirror() {
  # shellcheck disable=SC2016 # This is apt's placeholder.
  apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p
}

# unpack SUITE DIRECTORY PACKAGE...
# Unpacks packages of another Debian suite, with all that they depend on, into DIRECTORY/root. Nothing is installed.
unpack() {
  local mirror suite=$1 state=$2/apt root=$2/root
  [ -n "$(debian_mirror)" ] || as_root apt-get update -qq
  mirror=$(debian_mirror)
  if [ -z "$mirror" ]; then
    echo "Unpacking Debian $suite's packages needs a host that runs Debian." >&2
    return 1
  fi
  mkdir -p "$state"/{lists/partial,archives/partial,none}
  touch "$state/status"
  echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror $suite main" >"$state/sources.list"
  local apt=(apt-get -qq -o APT::Sandbox::User="$(id -un)" -o Dir::State="$state" -o Dir::State::status="$state/status"
    -o Dir::Cache="$state" -o Dir::Etc::SourceList="$state/sources.list" -o Dir::Etc::SourceParts="$state/none")
  "${apt[@]}" update
  "${apt[@]}" install --yes --download-only --no-install-recommends "${@:3}"
  find "$state/archives" -name '*.deb' -exec dpkg-deb --extract {} "$root" \;
  rm -r "$state"
}
