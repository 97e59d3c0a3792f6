#!/usr/bin/env bash
# Builds static archives, a Debian package for each Linux target, and their checksums.
#
#   TARGETS  a list of OS/ARCH (default: Linux and macOS on amd64 and arm64)
#   DIST     the folder for the result (default: dist)
#   DEBFULLNAME, DEBEMAIL  the package's maintainer
set -euo pipefail
cd "$(dirname "$0")/.."
umask 022

targets=${TARGETS:-linux/amd64 linux/arm64 darwin/amd64 darwin/arm64}
dist=${DIST:-dist}
maintainer="${DEBFULLNAME:-The mcxd project} <${DEBEMAIL:-mcxd@example.invalid}>"

for target in $targets; do
	if [[ ! $target =~ ^(linux|darwin)/(amd64|arm64)$ ]]; then
		echo "dist: $target is not a target: use linux or darwin, a slash, and amd64 or arm64" >&2
		exit 2
	fi
done
if [[ $targets == *linux* ]] && ! command -v dpkg-deb >/dev/null; then
	echo "dist: the Debian package needs dpkg-deb: install dpkg, or leave Linux out of TARGETS" >&2
	exit 2
fi

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir -p "$work/out" "$dist"

# The tag or commit that go build stamped, so that names agree with mcxd --version.
version_of() {
	local stamped
	stamped=$(go version -m "$1" | awk '$1 == "mod" { print $3 }')
	[[ $stamped == v* ]] && echo "${stamped#v}" || echo 0.0.0-devel
}

# Or root would unpack files that belong to whichever user has the builder's number.
as_root=(--uid 0 --gid 0 --numeric-owner)
[[ $(tar --version) != *GNU* ]] || as_root=(--owner 0 --group 0 --numeric-owner)

archive() {
	local binary=$1 name=$2
	mkdir "$work/$name"
	cp -R "$binary" README.md docs scripts/debian/mcxd.yaml "$work/$name"
	tar "${as_root[@]}" -C "$work" -czf "$work/out/$name.tar.gz" "$name"
}

package() {
	local binary=$1 version=${2//-/\~} arch=$3 # ~ sorts a pre-release before its release
	local root=$work/deb-$arch
	mkdir -p "$root"/{DEBIAN,etc/mcxd,usr/bin,usr/lib/systemd/system,usr/share/doc/mcxd}
	cp "$binary" "$root/usr/bin"
	cp -R README.md docs "$root/usr/share/doc/mcxd"
	cp scripts/debian/mcxd.service "$root/usr/lib/systemd/system"
	install -m 640 scripts/debian/mcxd.yaml "$root/etc/mcxd"
	install -m 755 scripts/debian/{postinst,prerm,postrm} "$root/DEBIAN"
	echo /etc/mcxd/mcxd.yaml >"$root/DEBIAN/conffiles"
	sed "s/@VERSION@/$version/; s/@ARCH@/$arch/; s/@SIZE@/$(du -sk "$root" | cut -f1)/" \
		scripts/debian/control >"$root/DEBIAN/control"
	echo "Maintainer: $maintainer" >>"$root/DEBIAN/control"
	dpkg-deb --root-owner-group -Zgzip --build "$root" "$work/out/mcxd_${version}_$arch.deb" >/dev/null
}

for target in $targets; do
	os=${target%/*} arch=${target#*/} binary=$work/$target/mcxd
	echo "Building $target"
	CGO_ENABLED=0 GOOS=$os GOARCH=$arch go build -trimpath -ldflags='-s -w' -o "$binary" ./cmd/mcxd
	version=$(version_of "$binary")
	archive "$binary" "mcxd_${version}_${os}_$arch"
	if [[ $os == linux ]]; then
		package "$binary" "$version" "$arch"
	fi
done

sum=(sha256sum)
command -v sha256sum >/dev/null || sum=(shasum -a 256)
(cd "$work/out" && "${sum[@]}" mcxd_*) >"$dist/SHA256SUMS"
mv "$work"/out/* "$dist"
awk -v dist="$dist" '{ print dist "/" $2 }' "$dist/SHA256SUMS"
