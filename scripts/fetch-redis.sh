#!/bin/sh
# Gets redis-server and redis-cli if either is missing from PATH. It starts no service.
# On Debian and Ubuntu it needs no root: the packages are unpacked into .tools/, not installed.
set -eu

have() { command -v "$1" >/dev/null 2>&1; }

give_up() {
	echo "redis-server and redis-cli are needed: $1" >&2
	exit 1
}

tools=$(cd "$(dirname "$0")/.." && pwd)/.tools
PATH=$PATH:$tools/bin
if have redis-server && have redis-cli; then
	exit 0
fi

unpack_debian_packages() {
	echo "Fetching Redis into .tools/" >&2
	work=$(mktemp -d)
	trap 'rm -rf "$work"' EXIT
	trap 'exit 1' HUP INT TERM
	mkdir -p "$work/lists/partial" "$work/archives/partial"
	# The system's package lists may be old or absent, and only root can renew them, so apt gets
	# lists of its own. The hooks that run after an update would touch the system.
	cat >"$work/apt.conf" <<-EOF
		Dir::State::Lists "$work/lists";
		Dir::Cache "$work";
		Debug::NoLocking "true";
		APT::Sandbox::User "$(id -un 2>/dev/null || echo root)";
		Acquire::Languages "none";
		#clear APT::Update::Pre-Invoke;
		#clear APT::Update::Post-Invoke;
		#clear APT::Update::Post-Invoke-Success;
	EOF
	# One broken source among many is no reason to stop. --download-only adds the libraries that are missing.
	apt-get -c "$work/apt.conf" -qq update >"$work/log" 2>&1 || true
	if ! apt-get -c "$work/apt.conf" -qq install --download-only --reinstall --no-install-recommends \
		redis-server redis-tools >>"$work/log" 2>&1; then
		cat "$work/log" >&2
		give_up "apt could not fetch them; run: sudo apt-get install redis-server"
	fi

	rm -rf "$tools/redis"
	mkdir -p "$tools/redis" "$tools/bin"
	for package in "$work"/archives/*.deb; do
		dpkg-deb --extract "$package" "$tools/redis"
	done
	libraries=
	for folder in "$tools"/redis/usr/lib/*-linux-* "$tools"/redis/lib/*-linux-*; do
		[ ! -d "$folder" ] || libraries="$libraries\$root${folder#"$tools/redis"}:"
	done
	for program in redis-benchmark redis-cli redis-server; do
		cat >"$tools/bin/$program" <<-EOF
			#!/bin/sh
			root=\${0%/*}/../redis
			libraries=$libraries\${LD_LIBRARY_PATH:-}
			LD_LIBRARY_PATH=\${libraries%:} exec "\$root/usr/bin/$program" "\$@"
		EOF
		chmod +x "$tools/bin/$program"
	done
	if ! "$tools/bin/redis-server" --version >&2; then
		rm -f "$tools"/bin/redis-*
		give_up "the fetched ones do not run; run: sudo apt-get install redis-server"
	fi
}

if have apt-get && have dpkg-deb; then
	unpack_debian_packages
elif have brew; then
	brew install redis
elif [ "$(uname)" = Darwin ]; then
	give_up "install Homebrew, then run: brew install redis"
else
	give_up "install your system's redis package"
fi
