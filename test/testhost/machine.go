package testhost

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// LANAddr is the host's own on the network that it shares with its machines.
const LANAddr = "192.0.2.1"

const (
	lan               = "lan"
	machineNamespaces = unix.CLONE_NEWNET | unix.CLONE_NEWNS | unix.CLONE_NEWPID | unix.CLONE_NEWUTS
)

// A Machine is a further computer beside a host, with its own network, processes,
// /run, cgroups and state directory. It sees the host's other files, and its registry.
type Machine struct {
	Name, Addr string
	// Rootless has the host's ordinary user run its commands.
	Rootless bool

	host     *Host
	cgroups  cgroups
	init     *exec.Cmd
	registry net.Listener
	started  []*exec.Cmd
}

// AddMachine boots one. It is switched off when the test ends, whatever runs on it.
func (h *Host) AddMachine(name string, rootless bool) *Machine {
	h.t.Helper()
	h.machines++
	if h.machines == 1 {
		bridge := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: lan, TxQLen: -1, HardwareAddr: net.HardwareAddr{2, 0, 0, 0, 0, 1}}}
		must(h.t, errors.Join(netlink.LinkAdd(bridge), bringUp(lan, LANAddr+"/24")))
		h.t.Cleanup(func() { must(h.t, netlink.LinkDel(bridge)) })
	}
	m := &Machine{Name: name, Addr: fmt.Sprint("192.0.2.", 10+h.machines), Rootless: rootless, host: h}
	for _, dir := range h.cgroups {
		_ = os.WriteFile(filepath.Join(dir, "cgroup.subtree_control"), []byte("+cpu +memory +pids"), 0) // Only v2 has the file.
		m.cgroups = append(m.cgroups, filepath.Join(dir, name))
	}
	must(h.t, errors.Join(os.Mkdir(m.State(), 0o700), os.Chown(m.State(), m.uid(), m.uid())))
	m.PowerOn()
	h.t.Cleanup(m.PowerOff)
	return m
}

// Delegate gives the machine's cgroups to the ordinary user, until it is switched off.
func (m *Machine) Delegate() { must(m.host.t, m.cgroups.delegate(UserID)) }

func (m *Machine) uid() int {
	if m.Rootless {
		return UserID
	}
	return 0
}

// State returns its $YOQ_HOME, which outlasts [Machine.PowerOff].
func (m *Machine) State() string { return filepath.Join(m.host.dir, "state."+m.Name) }

// PowerOn boots a machine that is off.
func (m *Machine) PowerOn() {
	t := m.host.t
	t.Helper()
	for _, dir := range m.cgroups {
		must(t, os.MkdirAll(filepath.Join(dir, sessionCgroup), 0o755))
	}
	m.startInit()
	m.plugIn()
	must(t, m.Enter(func() (err error) {
		m.registry, err = net.Listen("tcp", RegistryAddr)
		return err
	}))
	go relay(m.registry, RegistryAddr)
}

// startInit returns once the machine has its mounts.
func (m *Machine) startInit() {
	t := m.host.t
	// A shell that waits reaps every orphan.
	m.init = exec.Command("bash", "-ec", fmt.Sprintf(`mount --make-rprivate / && mount -t proc proc /proc && mount -t tmpfs -o mode=755 run /run
		hostname %s; install -d -m 700 -o %d /run/user/%[2]d; echo; sleep infinity & wait`, m.Name, UserID))
	m.init.SysProcAttr = &syscall.SysProcAttr{Cloneflags: machineNamespaces}
	booted, err := m.init.StdoutPipe()
	must(t, errors.Join(err, m.init.Start()))
	_, err = booted.Read(make([]byte, 1))
	must(t, err)
}

func (m *Machine) plugIn() {
	t := m.host.t
	bridge, err := netlink.LinkByName(lan)
	must(t, err)
	attrs := netlink.LinkAttrs{Name: m.Name, MasterIndex: bridge.Attrs().Index, TxQLen: -1}
	mac := append(net.HardwareAddr{2, 0}, net.ParseIP(m.Addr).To4()...) // the same after a reboot, as in others' ARP caches
	cable := &netlink.Veth{LinkAttrs: attrs, PeerName: "eth0", PeerHardwareAddr: mac, PeerNamespace: netlink.NsPid(m.init.Process.Pid)}
	must(t, netlink.LinkAdd(cable))
	must(t, bringUp(m.Name))
	must(t, m.Enter(func() error {
		return errors.Join(bringUp("lo"), bringUp("eth0", m.Addr+"/24"), netlink.RouteAdd(&netlink.Route{Gw: net.ParseIP(LANAddr)}))
	}))
}

func relay(listener net.Listener, to string) {
	for {
		client, err := listener.Accept()
		if err != nil {
			return
		}
		go func() {
			defer client.Close()
			if server, err := net.Dial("tcp", to); err == nil {
				go func() {
					defer server.Close()
					_, _ = io.Copy(server, client) // Either end may hang up.
				}()
				_, _ = io.Copy(client, server)
			}
		}()
	}
}

// PowerOff cuts its link first, so that nobody is told.
func (m *Machine) PowerOff() {
	if m.init == nil {
		return
	}
	t := m.host.t
	link, err := netlink.LinkByName(m.Name)
	must(t, err)
	must(t, errors.Join(netlink.LinkDel(link), m.registry.Close(), m.init.Process.Kill()))
	for _, cmd := range append(m.started, m.init) { // Its init ends only once our other children there are reaped.
		_, _ = cmd.Process.Wait()
	}
	m.init, m.started = nil, nil
	must(t, Poll(m.cgroups.remove))
}

// Enter calls do on a thread in the machine's namespaces, where the processes that it starts and the sockets that it opens stay.
func (m *Machine) Enter(do func() error) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread() // Never unlocked: the thread ends with the goroutine.
		err := m.moveThread()
		if err == nil {
			err = do()
		}
		done <- err
	}()
	return <-done
}

func (m *Machine) moveThread() error {
	// A thread that shares its root with others may not change its mount namespace.
	if err := unix.Unshare(unix.CLONE_FS); err != nil {
		return err
	}
	pidfd, err := unix.PidfdOpen(m.init.Process.Pid, 0)
	if err != nil {
		return err
	}
	return errors.Join(unix.Setns(pidfd, machineNamespaces), unix.Close(pidfd))
}

// Command is [Host.Command] for [Machine.Start] or [Machine.Try].
func (m *Machine) Command(program string, args ...string) *exec.Cmd {
	cmd := m.host.Command(program, args...)
	cmd.Env = append(cmd.Env, "YOQ_HOME="+m.State())
	if !m.Rootless {
		cmd.SysProcAttr.Credential = nil
		cmd.Env = slices.DeleteFunc(cmd.Env, func(entry string) bool { return strings.HasPrefix(entry, "XDG_RUNTIME_DIR=") })
	}
	return cmd
}

// Start starts a command on the machine. It is in the machine's cgroups a moment later.
func (m *Machine) Start(cmd *exec.Cmd) {
	m.host.t.Helper()
	must(m.host.t, m.Enter(cmd.Start))
	m.started = append(m.started, cmd)
	for _, dir := range m.cgroups {
		_ = os.WriteFile(filepath.Join(dir, sessionCgroup, "cgroup.procs"), fmt.Append(nil, cmd.Process.Pid), 0) // It may have ended.
	}
}

// Try is [Host.Try] on the machine.
func (m *Machine) Try(cmd *exec.Cmd) Result {
	m.host.t.Helper()
	return m.host.try(cmd, func() error {
		m.Start(cmd)
		return cmd.Wait()
	})
}

// Yoq is [Host.Yoq] on the machine.
func (m *Machine) Yoq(args ...string) string {
	m.host.t.Helper()
	cmd := m.Command("yoq", args...)
	return m.host.output(cmd, m.Try(cmd))
}

// Filter replaces the nftables rules for what the machine receives, such as "ip saddr 192.0.2.11 drop".
func (m *Machine) Filter(rules ...string) {
	m.host.t.Helper()
	cmd := exec.Command(m.host.lookPath("nft"), "-f", "-")
	cmd.Stdin = strings.NewReader(`table ip faults; delete table ip faults
		table ip faults { chain in { type filter hook prerouting priority -400;
		` + strings.Join(rules, "\n") + "\n}; }\n")
	m.host.output(cmd, m.Try(cmd))
}
