#!/bin/sh
# Runs each fuzz target of a package in turn, as go test takes only one. Usage: fuzz.sh PACKAGE TIME
set -eu

listing=$(go test -list '^Fuzz' "$1") || { echo "$listing" >&2; exit 1; }
targets=$(echo "$listing" | grep '^Fuzz') || { echo "$1 has no fuzz target" >&2; exit 1; }
for target in $targets; do
	echo "$target"
	go test -run '^$' -fuzz "^$target\$" -fuzztime "$2" "$1"
done
