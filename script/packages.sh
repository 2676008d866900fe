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

# unpack SUITE DIRECTORY PACKAGE...
# Unpacks packages of another Debian suite, with all that they depend on, into DIRECTORY/root. Nothing is installed.
unpack() {
  local mirror suite=$1 state=$2/apt root=$2/root
  # shellcheck disable=SC2016 # These are apt's placeholders.
  mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)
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
