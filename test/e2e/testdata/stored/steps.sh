# shellcheck shell=bash
set -euxo pipefail
export YOQ_HOME=$PWD/state
export YOQ_JOIN_TOKEN=Xk3vP9qLm2Rt8ZwB5cNh7JsD4fYg6AeU YOQ_API_TOKEN=9b1f6c27e0d84a53b7c2f91e6d08a4c35f7e2b90d1c6483a7e5f0b92c4d81a6e
export runtime=${XDG_RUNTIME_DIR:-/run}/yoq

# says TEXT COMMAND... demands that the command succeeds, and prints the text among its output.
says() {
	local got
	got=$("${@:2}" 2>&1) && [[ $got == *"$1"* ]]
}

soon() {
	local deadline=$((SECONDS + 60))
	until "$@"; do
		((SECONDS < deadline))
		sleep 0.1
	done
}

serve() {
	"$@" >"$TMPDIR/server.log" 2>&1 &
	server=$!
	soon curl -fs localhost:7700/health
	if [[ $2 == init-server ]]; then soon says active yoq nodes --server localhost; fi
}

stop_serving() {
	kill "$server"
	wait "$server"
}

api() { curl -fsS -H "Authorization: Bearer $(<"$YOQ_HOME/api_token")" "localhost:7700$1" "${@:2}"; }

gone() { [[ ! -e /proc/$1 ]]; }

stop_helpers() {
	local pid
	for pid in $(pgrep -f '^yoq-monitor') $(pgrep -f '^yoq-keeper'); do
		kill "$pid" || true # It may have left by itself.
		soon gone "$pid"
	done
}
