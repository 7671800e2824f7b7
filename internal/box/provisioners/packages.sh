# shellcheck shell=sh
# Comes before each of the other scripts.
set -eu

# packages FOR_DNF FOR_APT FOR_APK installs the list that suits the image.
# shellcheck disable=SC2086 # Each list is words.
packages() {
	if command -v dnf >/dev/null; then
		dnf install -y git $1
	elif command -v apt-get >/dev/null; then
		apt-get update
		DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends ca-certificates git $2
	elif command -v apk >/dev/null; then
		apk add git $3
	else
		echo "the image has none of dnf, apt-get and apk; write a Yolofile for it" >&2
		exit 1
	fi
}
