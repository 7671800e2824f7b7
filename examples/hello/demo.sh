#!/usr/bin/env bash
# Usage: demo.sh YOQ HELLO
#
# Makes an image of the static program HELLO, runs it as a server, and has a
# second container find the first by name. Your own images are not touched.
set -euo pipefail
yoq=$(realpath "$1") hello=$(realpath "$2")

work=$(mktemp -d)
export YOQ_HOME=$work/state
server=greeter-$$

clean_up() {
	# After a failure either may be gone or not. Only yoq can delete files owned by subordinate ids.
	"$yoq" rm -f "$server" &>/dev/null || true
	"$yoq" rmi hello &>/dev/null || true
	"$yoq" prune >/dev/null
	rm -rf "$work"
}
trap clean_up EXIT

show() {
	printf '\n$ yoq %s\n' "$*"
	"$yoq" "$@"
}

# An image archive is a tar of the layers, a configuration and a list of both.
cd "$work"
install -m 0755 "$hello" hello
tar --create --file layer.tar --owner 0 --group 0 hello
read -r digest _ < <(sha256sum layer.tar)
cat >config.json <<JSON
{
  "os": "linux",
  "architecture": "$(uname -m | sed 's/x86_64/amd64/; s/aarch64/arm64/')",
  "config": {"Entrypoint": ["/hello"], "Cmd": ["serve"]},
  "rootfs": {"type": "layers", "diff_ids": ["sha256:$digest"]}
}
JSON
echo '[{"RepoTags": ["hello:latest"], "Config": "config.json", "Layers": ["layer.tar"]}]' >manifest.json
tar --create --file hello.tar manifest.json config.json layer.tar

show load -i hello.tar
show run -d --name "$server" hello
show ps
show run --rm hello ask "$server"
show rm -f "$server"
