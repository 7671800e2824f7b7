#!/usr/bin/env bash
# Usage: run.sh YOQ
#
# Checks containers' cgroups where systemd rules, as root and from an ordinary
# user's login session, and then `yoq setup`. It starts a systemd of its own, so
# run it in the VM. The program in ask/ must be beside YOQ.
set -euo pipefail
yoq=$(realpath "$1") self=$(realpath "$0")
ask=${yoq%/*}/ask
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

as_user() { setpriv --reuid "$user" --regid "$(id -g "$user")" --clear-groups "$@"; }

loader_is() { [[ $(systemctl is-active yoq-loader.socket yoq-loader.service | xargs) == "$1" ]]; }

check_setup() {
	local copy=/usr/local/libexec/yoq-loader installed=/usr/local/bin/yoq
	expect 'no loader is set up' as_user "$ask"
	expect "starts $copy on demand" "$yoq" setup
	expect "starts $copy on demand" "$yoq" setup
	expect '^enabled$' systemctl is-enabled yoq-loader.socket
	expect 'running already' "$yoq" setup --foreground
	expect '^served$' as_user "$ask"
	expect 'CapEff:.000000c000201000' cat "/proc/$(systemctl show --value -p MainPID yoq-loader.service)/status"
	await loader_is 'active inactive'
	expect '^700 root$' stat -c '%a %U' /run/yoq-loader
	[[ -s /run/yoq-loader/$uid.json ]] || fail "the ledger went with the idle loader"
	expect '^served$' as_user "$ask"
	loader_is 'active active' || fail "the socket did not start the loader"

	install -D "$yoq" "$installed"
	expect "starts $installed on demand" "$installed" setup
	[[ ! -e $copy ]] || fail "the copy outlived its use"
	expect '^served$' as_user "$ask"
	chown "$user" "$installed"
	expect "starts $copy on demand" "$installed" setup

	expect '^$' "$yoq" setup --undo
	expect '^$' "$yoq" setup --undo
	loader_is 'inactive inactive' || fail "the loader outlived --undo"
	expect '^$' find /run /etc/systemd/system /usr/local -name '*yoq-loader*'
	expect 'no loader is set up' as_user "$ask"
	echo "--- PASS: systemd/setup"
}

# As PID 1 of the new namespace, takes the cgroup that systemd is to have to itself.
enter() {
	echo 0 >/sys/fs/cgroup/systemd-test/cgroup.procs
	exec unshare --cgroup "$self" "$yoq" boot
}

boot() {
	mount -t tmpfs -o mode=0755 run /run
	mount -t tmpfs -o mode=0755 units /etc/systemd/system
	mount -t tmpfs -o mode=0755 local /usr/local
	mount -t tmpfs tmp /tmp
	umount /sys/fs/cgroup
	mount -t cgroup2 -o nsdelegate cgroup2 /sys/fs/cgroup
	mkdir -p /run/{units,user-units,dbus} "/run/user/$uid"
	chown "$user" "/run/user/$uid"
	unit() { printf '%s\n' '[Unit]' DefaultDependencies=no "${@:2}" >"/run/$1"; }
	unit user-units/default.target
	unit units/sysinit.target
	unit units/dbus.socket '[Socket]' ListenStream=/run/dbus/system_bus_socket
	unit units/dbus.service Requires=dbus.socket After=dbus.socket '[Service]' Type=notify \
		'ExecStart=dbus-daemon --system --address=systemd: --nofork --nopidfile --systemd-activation'
	unit "units/user@$uid.service" Requires=dbus.service After=dbus.service '[Service]' Type=notify "User=$user" \
		'Delegate=cpu memory pids' "Environment=XDG_RUNTIME_DIR=/run/user/$uid SYSTEMD_UNIT_PATH=/run/user-units" \
		'ExecStart=/lib/systemd/systemd --user'
	local script="env TMPDIR=$TMPDIR $self $yoq"
	unit units/check.service "Requires=user@$uid.service" "After=user@$uid.service" \
		SuccessAction=exit-force FailureAction=exit-force '[Service]' Type=oneshot "StandardOutput=append:$TMPDIR/report" \
		"ExecStart=$script check" "ExecStart=setpriv --reuid $user --regid $(id -g $user) --clear-groups $script check" \
		"ExecStart=$script check_setup"
	exec env container=yoq-test SYSTEMD_UNIT_PATH=/etc/systemd/system:/run/units /lib/systemd/systemd --unit=check.service --log-target=null
}

main() {
	chmod 1777 "$TMPDIR"
	install -D "$(command -v busybox)" "$TMPDIR/rootfs/busybox"
	# Copies, since the checkout may be closed to the user.
	install "$yoq" "$ask" "$self" "$TMPDIR"
	mkdir /sys/fs/cgroup/systemd-test
	echo +cpu +memory +pids >/sys/fs/cgroup/cgroup.subtree_control
	unshare --pid --fork --mount-proc --net "$TMPDIR/${self##*/}" "$TMPDIR/${yoq##*/}" enter || true
	cat "$TMPDIR/report"
	[[ $(grep -c '^--- PASS' "$TMPDIR/report") == 3 ]]
}

"${2:-main}"
