#!/usr/bin/env bash
# Usage: TREE=DIR run.sh YOQ
#
# Checks containers' cgroups where systemd rules, as root and from an ordinary
# user's login session, then `yoq setup`, and the units that DIR installs. It starts
# a systemd of its own, so run it in the VM. The program in ask/ must be beside YOQ.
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

answers() { "$@" &>/dev/null; }
says() { [[ $("${@:2}" 2>&1) =~ $1 ]]; }

sleeps() { answers pgrep -f '^/busybox sleep'; }
sleeps_no_more() { ! sleeps; }

# As a power cut would. Only this test's processes are in its PID namespace.
lose_container() {
	pkill -KILL -f '^yoq-supervisor'
	pkill -KILL -f '^/busybox sleep'
	await sleeps_no_more
}

# check_units takes --system or --user.
check_units() {
	local systemctl=(systemctl "$1") yoq=/usr/local/bin/yoq pid
	unset YOQ_HOME
	"${systemctl[@]}" daemon-reload
	"$yoq" run -d --name c --restart always --network none "$TMPDIR/rootfs" /busybox sleep 600 >/dev/null
	lose_container
	"${systemctl[@]}" start yoq-boot
	await sleeps
	"${systemctl[@]}" start yoq-serve
	await answers curl -fs localhost:7700/health
	pid=$("$yoq" inspect -f '{{.State.Pid}}' c)
	"${systemctl[@]}" stop yoq-boot yoq-serve
	expect "^$pid\$" "$yoq" inspect -f '{{.State.Pid}}' c

	"$yoq" boot --install &>/dev/null
	"${systemctl[@]}" daemon-reload
	expect YOQ_HOME "${systemctl[@]}" cat yoq-boot
	lose_container
	"${systemctl[@]}" start yoq-boot
	await sleeps
	"$yoq" rm -f c >/dev/null
	echo "--- PASS: systemd/units$1"
}

check_installed() {
	export YOQ_JOIN_TOKEN=Xk3vP9qLm2Rt8ZwB5cNh7JsD4fYg6AeU YOQ_API_TOKEN=9b1f6c27e0d84a53b7c2f91e6d08a4c35f7e2b90d1c6483a7e5f0b92c4d81a6e
	"$TMPDIR/tree/install" /usr/local
	systemctl start yoq-loader.socket
	expect '^served$' as_user "$ask"
	check_units --system
	as_user env HOME="$TMPDIR/home" XDG_RUNTIME_DIR="/run/user/$uid" "$self" "$yoq" check_user_units

	# A machine is one node, so the server and the agent belong to two users.
	ip address add 10.0.0.1/24 dev lo
	install -D -m 0600 /dev/stdin /etc/yoq/server.env <<<"$(env | grep '^YOQ_.*TOKEN')"
	install -D -o "$user" -m 0600 /dev/stdin "$TMPDIR/home/.config/yoq/agent.env" <<<"YOQ_JOIN_TOKEN=$YOQ_JOIN_TOKEN
YOQ_ARGS=10.0.0.1 --role agent --agent-port 7702 --gossip-port 9801 --wireguard-port 51821"
	systemctl start yoq-server
	as_user env XDG_RUNTIME_DIR="/run/user/$uid" systemctl --user start yoq-agent
	await says 'active +agent' "$yoq" nodes --server localhost
	echo "--- PASS: systemd/cluster"
}

check_user_units() { check_units --user; }

# As PID 1 of the new namespace, takes the cgroup that systemd is to have to itself.
enter() {
	echo 0 >/sys/fs/cgroup/systemd-test/cgroup.procs
	exec unshare --cgroup "$self" "$yoq" boot
}

boot() {
	mount -t tmpfs -o mode=0755 run /run
	mkdir -p /run/etc/{upper,work}
	mount -t overlay -o lowerdir=/etc,upperdir=/run/etc/upper,workdir=/run/etc/work etc /etc
	mount -t tmpfs -o mode=0755 units /etc/systemd/system
	mkdir "$TMPDIR/root" && mount --bind "$TMPDIR/root" /root
	install -d -o "$user" "$TMPDIR/home"
	ip link set lo up
	mount -t tmpfs -o mode=0755 local /usr/local
	mount -t tmpfs tmp /tmp
	umount /sys/fs/cgroup
	mount -t cgroup2 -o nsdelegate cgroup2 /sys/fs/cgroup
	mkdir -p /run/{units,user-units,dbus} "/run/user/$uid"
	chown "$user" "/run/user/$uid"
	unit() { printf '%s\n' '[Unit]' DefaultDependencies=no "${@:2}" >"/run/$1"; }
	unit user-units/default.target
	unit user-units/basic.target
	unit units/sysinit.target
	unit units/dbus.socket '[Socket]' ListenStream=/run/dbus/system_bus_socket
	unit units/dbus.service Requires=dbus.socket After=dbus.socket '[Service]' Type=notify \
		'ExecStart=dbus-daemon --system --address=systemd: --nofork --nopidfile --systemd-activation'
	unit "units/user@$uid.service" Requires=dbus.service After=dbus.service '[Service]' Type=notify "User=$user" \
		'Delegate=cpu memory pids' "Environment=XDG_RUNTIME_DIR=/run/user/$uid HOME=$TMPDIR/home" \
		"Environment=SYSTEMD_UNIT_PATH=$TMPDIR/home/.config/systemd/user:/run/user-units:/usr/local/share/systemd/user" \
		'ExecStart=/lib/systemd/systemd --user'
	local script="env TMPDIR=$TMPDIR $self $yoq"
	unit units/check.service "Requires=user@$uid.service" "After=user@$uid.service" \
		SuccessAction=exit-force FailureAction=exit-force '[Service]' Type=oneshot "StandardOutput=append:$TMPDIR/report" \
		"ExecStart=$script check" "ExecStart=setpriv --reuid $user --regid $(id -g $user) --clear-groups $script check" \
		"ExecStart=$script check_setup" "ExecStart=$script check_installed"
	exec env container=yoq-test SYSTEMD_UNIT_PATH=/etc/systemd/system:/run/units:/usr/local/lib/systemd/system /lib/systemd/systemd --unit=check.service --log-target=null
}

main() {
	chmod 1777 "$TMPDIR"
	install -D "$(command -v busybox)" "$TMPDIR/rootfs/busybox"
	# Copies, since the checkout may be closed to the user.
	install "$yoq" "$ask" "$self" "$TMPDIR"
	cp -r "$TREE" "$TMPDIR/tree"
	mkdir /sys/fs/cgroup/systemd-test
	echo +cpu +memory +pids >/sys/fs/cgroup/cgroup.subtree_control
	unshare --pid --fork --mount-proc --net "$TMPDIR/${self##*/}" "$TMPDIR/${yoq##*/}" enter || true
	cat "$TMPDIR/report"
	[[ $(grep -c '^--- PASS' "$TMPDIR/report") == 6 ]]
}

"${2:-main}"
