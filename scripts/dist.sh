#!/bin/sh
# Builds a static archive for each platform, and their checksums, in dist/. Usage: dist.sh VERSION
set -eu

version=$1
cd "$(dirname "$0")/.."
rm -rf dist
for os in linux darwin; do
	for arch in amd64 arm64; do
		name=nearcache-$version-$os-$arch
		echo "dist/$name.tar.gz"
		CGO_ENABLED=0 GOOS=$os GOARCH=$arch \
			go build -trimpath -ldflags "-s -w -X main.version=$version" -o "dist/$name/nearcache" .
		for extra in README.md LICENSE docs; do
			[ ! -e "$extra" ] || cp -R "$extra" "dist/$name/"
		done
		# Without the variable, macOS's tar adds a ._ file for each file.
		COPYFILE_DISABLE=1 tar -C dist -czf "dist/$name.tar.gz" "$name"
		rm -r "dist/$name"
	done
done

cd dist
if command -v sha256sum >/dev/null; then
	sha256sum -- *.tar.gz >SHA256SUMS
else
	shasum -a 256 -- *.tar.gz >SHA256SUMS
fi
echo dist/SHA256SUMS
