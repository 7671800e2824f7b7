package doctor

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"testing/fstest"

	"golang.org/x/sys/unix"

	"yoq/internal/loader"
	"yoq/network"
)

func TestRunProbesThisMachine(t *testing.T) {
	env := Env{StateDir: filepath.Join(t.TempDir(), "not", "yet")}
	checks := Run(env)

	var names []string
	byName := map[string]Check{}
	for _, c := range checks {
		names = append(names, c.Name)
		byName[c.Name] = c
		if c.Message == "" || strings.Contains(c.Message, "\n") || c.Status != Pass && !strings.Contains(c.Message, "; ") {
			t.Errorf("%+v: want one line, with a remedy unless it passed", c)
		}
	}
	want := "kernel cgroup-v2 ebpf gpu wireguard infiniband disk-space io-uring bpf-jit mtu user-namespaces subuids dataplane firewall subnet"
	if got := strings.Join(names, " "); got != want {
		t.Errorf("checks are %s, want %s", got, want)
	}
	// The rest of the test suite cannot run without these.
	for _, name := range []string{"kernel", "ebpf", "user-namespaces", "dataplane"} {
		if c := byName[name]; c.Status != Pass {
			t.Errorf("%+v, want a pass as root", c)
		}
	}
	if c := byName["disk-space"]; !strings.Contains(c.Message, "free for "+env.StateDir) {
		t.Errorf("%+v, want the space under the nearest parent", c)
	}
	if _, err := os.Stat(filepath.Dir(env.StateDir)); err == nil {
		t.Error("Run made the state directory")
	}
}

func TestCheckJSON(t *testing.T) {
	got, err := json.Marshal(Check{"kernel", Pass, "Linux 6.1"})
	if want := `{"name":"kernel","status":"PASS","message":"Linux 6.1"}`; err != nil || string(got) != want {
		t.Errorf("got %s, %v; want %s", got, err, want)
	}
}

// with returns a machine whose only files are the given "path=content".
func with(files ...string) machine {
	root := fstest.MapFS{}
	for _, file := range files {
		path, content, _ := strings.Cut(file, "=")
		root[path] = &fstest.MapFile{Data: []byte(content + "\n")}
	}
	return machine{root: root, bpf: func() bpfTrial { return bpfTrial{} }}
}

func (m machine) asUser(subIDs int) machine {
	m.Rootless, m.UID, m.SubIDs.UIDs, m.SubIDs.GIDs = true, 1000, subIDs, subIDs
	return m
}

func (m machine) trying(trial bpfTrial) machine {
	m.bpf = func() bpfTrial { return trial }
	return m
}

func (m machine) serving(s network.Status) machine {
	m.Network = &s
	return m
}

func (m machine) limiting(unified bool, err error) machine {
	m.Cgroups.Unified, m.Cgroups.Err = unified, err
	return m
}

func TestFindings(t *testing.T) {
	t.Setenv("PATH", t.TempDir())
	const (
		sysfs = "sys/class/net/lo="
		card  = "sys/bus/pci/devices/0000:01:00.0/"
		port  = "sys/class/infiniband/mlx5_0/ports/1/state="
		jit   = "proc/sys/net/core/bpf_jit_enable="
	)
	disk := func(mib, inodes uint64) finding {
		return judgeDisk("/state", unix.Statfs_t{Bsize: 1 << 20, Bavail: mib, Files: 1 << 20, Ffree: inodes})
	}
	denied, noLoader := bpfTrial{err: unix.EPERM}, bpfTrial{err: loader.ErrAbsent}

	for i, tc := range []struct {
		got    finding
		status Status
		words  string
	}{
		{with(releaseFile + "=6.1.0-40-amd64").kernel(), Pass, "Linux 6.1.0"},
		{with(releaseFile + "=7.0").kernel(), Pass, "Linux 7.0"},
		{with(releaseFile + "=6.0.19").kernel(), Fail, "upgrade"},
		{with(releaseFile + "=5.15.0").kernel(), Fail, "upgrade"},
		{with().kernel(), Warn, "could not check"},

		{with().limiting(true, nil).cgroups(), Pass, "v2"},
		{with().limiting(false, nil).cgroups(), Warn, "unified_cgroup_hierarchy"},
		{with().limiting(true, errors.New("delegate them")).cgroups(), Warn, "delegate them"},

		{with().asUser(0).trying(noLoader).ebpf(), Warn, "sudo yoq setup"},
		{with().asUser(0).ebpf(), Pass, "the loader"},
		{with().trying(denied).ebpf(), Warn, "CAP_BPF"},
		{with().trying(bpfTrial{err: unix.ENOSYS}).ebpf(), Warn, "CONFIG_BPF_SYSCALL"},
		{with(jit + "1").bpfJIT(), Pass, "compiled"},
		{with(jit + "0").bpfJIT(), Warn, "bpf_jit_enable to 1"},
		{with().trying(bpfTrial{compiled: true}).bpfJIT(), Pass, "compiled"},
		{with().asUser(0).bpfJIT(), Warn, "could not check"},

		{with("dev/nvidia0=", "dev/nvidia1=", "dev/nvidiactl=").gpu(), Pass, "2 NVIDIA GPUs"},
		{with(card+"vendor=0x10de", card+"class=0x030200").gpu(), Warn, "install NVIDIA's driver"},
		{with(card+"vendor=0x10de", card+"class=0x040300").gpu(), Warn, "no NVIDIA GPU"},
		{with(sysfs).gpu(), Warn, "no NVIDIA GPU"},
		{with().gpu(), Warn, "could not check"},
		{with(port + "4: ACTIVE").infiniBand(), Pass, "mlx5_0"},
		{with(port + "1: DOWN").infiniBand(), Warn, "cable"},
		{with(sysfs).infiniBand(), Warn, "no InfiniBand adapter"},
		{with().infiniBand(), Warn, "could not check"},

		{with(releaseFile+"=6.1", "lib/modules/6.1/modules.dep=net/wireguard.ko.xz:").wireGuardModule(), Pass, "module"},
		{with(releaseFile + "=6.1").wireGuardModule(), Warn, "CONFIG_WIREGUARD"},

		{disk(10240, 1<<20), Pass, "10.0 GiB"},
		{disk(1024, 1<<20), Warn, "yoq prune"},
		{disk(10, 1<<20), Fail, "yoq prune"},
		{disk(10240, 10), Warn, "10 inodes"},

		{with().judgeMTU("eth0", 9000), Pass, "9000"},
		{with().judgeMTU("wg0", 1420), Warn, "ICMP"},
		{with().asUser(0).judgeMTU("wg0", 1420), Pass, "1420"},

		{with().judgeUserNamespaces(syscall.ENOSPC), Fail, "user.max_user_namespaces"},
		{with().judgeUserNamespaces(syscall.EAGAIN), Warn, "could not check"},
		{with("proc/sys/kernel/unprivileged_userns_clone=0").asUser(0).judgeUserNamespaces(syscall.EPERM), Fail, "unprivileged_userns_clone to 1"},
		{with("proc/sys/kernel/apparmor_restrict_unprivileged_userns=1").asUser(0).judgeUserNamespaces(syscall.EACCES), Fail, "AppArmor"},
		{with().subIDs(), Pass, "root"},
		{with().asUser(65536).subIDs(), Pass, "65536"},
		{with().asUser(1000).subIDs(), Warn, "only 1000"},
		{with().asUser(0).subIDs(), Warn, "/etc/subuid"},

		{with().dataplane(), Pass, "would be bpf"},
		{with().trying(denied).dataplane(), Warn, "would be userspace"},
		{with().asUser(0).dataplane(), Warn, "install pasta"},
		{with().serving(network.Status{Dataplane: network.BPF, Uplink: "host", KernelAnswers: 7}).dataplane(), Pass, "7 names answered in the kernel"},
		{with().serving(network.Status{Dataplane: network.Userspace, Uplink: "host", DataplaneReason: "denied"}).dataplane(), Warn, "denied"},
		{with().asUser(0).trying(noLoader).serving(network.Status{Dataplane: network.Userspace, Uplink: "pasta"}).dataplane(), Pass, "through pasta"},
		{with().asUser(0).serving(network.Status{Dataplane: network.Userspace, Uplink: "pasta"}).dataplane(), Warn, "ask the loader again"},
		{with().serving(network.Status{Dataplane: network.BPF, Uplink: "host", RefusedFlows: 3}).dataplane(), Warn, "full for 3"},
		{with().asUser(0).serving(network.Status{Dataplane: network.Userspace, UplinkReason: "no route"}).dataplane(), Warn, "no route"},
	} {
		if tc.got.status != tc.status || !strings.Contains(tc.got.message, tc.words) {
			t.Errorf("case %d: got %+v, want %s with %q", i, tc.got, tc.status, tc.words)
		}
	}
}
