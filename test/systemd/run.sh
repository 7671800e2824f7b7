#!/usr/bin/env bash
# Usage: run.sh YOQ
#
# Checks containers' cgroups where systemd rules, as root and from an ordinary
# user's login session. It starts a systemd of its own, so run it in the VM.
set -euo pipefail
yoq=$(realpath "$1") self=$(realpath "$0")
user=nobody uid=$(id -u nobody)

fail() {
	echo "--- FAIL: systemd: $*"
	exit 1
}

expect() {
	local want=$1 got
	shift
	got=$("$@" 2>&1) || true
	[[ $got =~ $want ]] || fail "$* printed '$got', not '$want'"
}

scopes_are_gone() { ! find /sys/fs/cgroup -name 'yoq-????????????-*' | grep -q .; }

await() {
	for _ in {1..600}; do
		"$@" && return
		sleep 0.1
	done
	fail "gave up waiting for $*"
}

# Runs in a unit of its own, which the container must leave.
check() {
	export YOQ_HOME=$TMPDIR/state-$UID
	"$yoq" run -d --name c --network none --memory 32m --pids 20 --cpus 0.5 "$TMPDIR/rootfs" /busybox sleep 600 >/dev/null
	expect "/yoq-[0-9a-f]{12}-[0-9]+.scope/container$" cat "/proc/$("$yoq" inspect -f '{{.State.Pid}}' c)/cgroup"
	expect $'^33554432\n20\n50000 100000$' "$yoq" exec c /busybox cat /sys/fs/cgroup/{memory.max,pids.max,cpu.max}
	expect 'out of memory' "$yoq" run --rm --network none --memory 8m "$TMPDIR/rootfs" /busybox dd if=/dev/zero of=/dev/null bs=64M count=1
	expect 'PASS +cgroup-v2' "$yoq" doctor
	"$yoq" pause c >/dev/null
	expect '^paused$' "$yoq" inspect -f '{{.State.Status}}' c
	"$yoq" restart -t 0 c >/dev/null
	"$yoq" rm -f c >/dev/null
	await scopes_are_gone
	echo "--- PASS: systemd/$(id -un)"
}

# As PID 1 of the new namespace, takes the cgroup that systemd is to have to itself.
enter() {
	echo 0 >/sys/fs/cgroup/systemd-test/cgroup.procs
	exec unshare --cgroup "$self" "$yoq" boot
}

boot() {
	mount -t tmpfs -o mode=0755 run /run
	umount /sys/fs/cgroup
	mount -t cgroup2 -o nsdelegate cgroup2 /sys/fs/cgroup
	mkdir -p /run/{units,user-units,dbus} "/run/user/$uid"
	chown "$user" "/run/user/$uid"
	unit() { printf '%s\n' '[Unit]' DefaultDependencies=no "${@:2}" >"/run/$1"; }
	unit user-units/default.target
	unit units/dbus.socket '[Socket]' ListenStream=/run/dbus/system_bus_socket
	unit units/dbus.service Requires=dbus.socket After=dbus.socket '[Service]' Type=notify \
		'ExecStart=dbus-daemon --system --address=systemd: --nofork --nopidfile --systemd-activation'
	unit "units/user@$uid.service" Requires=dbus.service After=dbus.service '[Service]' Type=notify "User=$user" \
		'Delegate=cpu memory pids' "Environment=XDG_RUNTIME_DIR=/run/user/$uid SYSTEMD_UNIT_PATH=/run/user-units" \
		'ExecStart=/lib/systemd/systemd --user'
	local session="env TMPDIR=$TMPDIR $self $yoq check"
	unit units/check.service "Requires=user@$uid.service" "After=user@$uid.service" \
		SuccessAction=exit-force FailureAction=exit-force '[Service]' Type=oneshot "StandardOutput=append:$TMPDIR/report" \
		"ExecStart=$session" "ExecStart=setpriv --reuid $user --regid $(id -g $user) --clear-groups $session"
	exec env container=yoq-test SYSTEMD_UNIT_PATH=/run/units /lib/systemd/systemd --unit=check.service --log-target=null
}

main() {
	chmod 1777 "$TMPDIR"
	install -D "$(command -v busybox)" "$TMPDIR/rootfs/busybox"
	# Copies, since the checkout may be closed to the user.
	install "$yoq" "$self" "$TMPDIR"
	mkdir /sys/fs/cgroup/systemd-test
	echo +cpu +memory +pids >/sys/fs/cgroup/cgroup.subtree_control
	unshare --pid --fork --mount-proc --net "$TMPDIR/${self##*/}" "$TMPDIR/${yoq##*/}" enter || true
	cat "$TMPDIR/report"
	[[ $(grep -c '^--- PASS' "$TMPDIR/report") == 2 ]]
}

"${2:-main}"
