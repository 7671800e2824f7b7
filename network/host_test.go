package network

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/google/nftables"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"yoq/bpf"
	"yoq/network/internal/nettest"
)

// TestMain lets the test binary stand in for processes that tests kill.
func TestMain(m *testing.M) {
	role := os.Getenv("YOQ_TEST_ROLE")
	if role == "" {
		os.Exit(m.Run())
	}
	if err := play(role, os.Args[1], os.Args[2]); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func play(role, dir, arg string) error {
	registry, err := OpenRegistry(dir)
	if err != nil {
		return err
	}
	switch role {
	case "reserve":
		_, err := registry.Reserve(arg, nil, nil)
		return err
	case "release":
		return registry.Release(arg)
	}
	host, err := Up(map[string]mode{asRoot.name: asRoot, rootless.name: rootless, confined.name: confined}[arg].config(registry))
	if err != nil {
		return err
	}
	fmt.Printf("/proc/%d/fd/%d\n", os.Getpid(), host.Namespace().Fd())
	for owners := bufio.NewScanner(os.Stdin); err == nil && owners.Scan(); fmt.Println("synced") {
		err = host.Sync(owners.Text())
	}
	return errors.Join(err, host.Close())
}

func playing(role string, r *Registry, arg string) *exec.Cmd {
	cmd := exec.Command("/proc/self/exe", r.dir, arg)
	cmd.Env = append(os.Environ(), "YOQ_TEST_ROLE="+role)
	cmd.Stderr = os.Stderr
	return cmd
}

// startKeeper runs a Host in another process, and returns its namespace and its Sync.
func (w *world) startKeeper() (keeper *exec.Cmd, ns *os.File, sync func(owner string)) {
	keeper = playing("keeper", w.registry, w.name)
	in, err := keeper.StdinPipe()
	must(w, err)
	out, err := keeper.StdoutPipe()
	must(w, errors.Join(err, keeper.Start()))
	answers := bufio.NewReader(out)
	path, err := answers.ReadString('\n')
	must(w, err)
	ns, err = os.Open(strings.TrimSpace(path))
	must(w, err)
	return keeper, ns, func(owner string) {
		_, writeErr := fmt.Fprintln(in, owner)
		_, err := answers.ReadString('\n')
		must(w, errors.Join(writeErr, err))
	}
}

func kill(t testing.TB, cmd *exec.Cmd) {
	must(t, cmd.Process.Kill())
	wantError(t, cmd.Wait(), "killed")
}

// children returns the live children of a process.
func children(t testing.TB, parent int) (pids []int) {
	paths, err := filepath.Glob("/proc/[0-9]*")
	must(t, err)
	for _, path := range paths {
		pid, _ := strconv.Atoi(filepath.Base(path))
		if of, alive := parentOf(pid); alive && of == parent {
			pids = append(pids, pid)
		}
	}
	return pids
}

func parentOf(pid int) (parent int, alive bool) {
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	var state string
	_, err := fmt.Sscan(string(stat[strings.LastIndexByte(string(stat), ')')+1:]), &state, &parent)
	return parent, err == nil && state != "Z"
}

func TestUpTakesOverFromAKilledKeeper(t *testing.T) {
	inAllModes(t, func(w *world) {
		w.setResolvConf("")
		outside := w.connectOutside()
		outside.serve(443)
		reserve := func(name string, ports ...Port) node {
			n := w.newNode()
			var err error
			n.Endpoint, err = w.registry.Reserve(name, []string{name}, ports)
			must(w, err)
			return n
		}
		web := reserve("web", Port{Host: 8080, Container: 80, Protocol: TCP}, Port{Host: 8080, Container: 80, Protocol: UDP})
		client := reserve("client")
		reserve("gone", Port{Host: 8081, Container: 80, Protocol: TCP})
		keeper, ns, sync := w.startKeeper()
		must(w, errors.Join(Plug(ns, web.ns, web.Endpoint), Plug(ns, client.ns, client.Endpoint)))
		sync("web")
		sync("client")
		web.serve(80)
		conn, err := client.dial(UDP, web.Addr, 80, 3*patience)
		must(w, err)

		kill(w, keeper)
		must(w, w.registry.Release("gone"))
		client.reaches(web.Addr, 80, "web")
		if w.bpf {
			client.resolves("web", web.Addr.String())
		}
		if !w.rootless {
			outside.reaches(hostAddr, 8080, "web")
		}

		w.takeOver(ns)
		_, err = roundTrip(conn)
		must(w, err)
		client.resolves("web", web.Addr.String())
		client.resolves("gone", "SERVFAIL")
		client.reaches(outsideAddr, 443, "")
		w.self.reaches(localhost, 8080, "web")
		outside.reaches(hostAddr, 8080, "web")
		w.self.serve(8081)
		outside.reaches(hostAddr, 8081, " "+outsideAddr.String())
	})
}

func TestUpSurvivesATakenPort(t *testing.T) {
	inAllModes(t, func(w *world) {
		ep, err := w.registry.Reserve("web", []string{"web"}, []Port{{Host: 8080, Container: 80, Protocol: TCP}})
		must(w, err)
		squatter := w.self.listen(8080)
		w.up()
		w.launch("client").resolves("web", ep.Addr.String())

		must(w, squatter.Close())
		w.launch("web", "8080:80").serve(80)
		_, err = w.self.greet(TCP, localhost, 8080, patience)
		must(w, err)
	})
}

func TestSecondHostIsRefused(t *testing.T) {
	inMode(t, asRoot, func(w *world) {
		w.up()
		c := w.launch("c")
		_, err := Up(Config{Registry: w.registry})
		wantError(w, err, "10.42.0.1:53", "another state directory")
		c.resolves("c", c.Addr.String())
	})
}

func TestRootWithoutBPFSaysSo(t *testing.T) {
	nettest.Run(t, nettest.Rootless, func(t *testing.T) {
		w := newWorld(t, asRoot)
		w.up()
		c := w.launch("c")
		c.resolves("c", c.Addr.String())
		if s := w.host.Status(); s.Dataplane != Userspace || !strings.Contains(s.DataplaneReason, "not permitted") {
			t.Errorf("status %+v, want userspace for lack of permission", s)
		}
	})
}

func TestRemoveLeavesNothing(t *testing.T) {
	inAllModes(t, func(w *world) {
		outside := w.connectOutside()
		must(w, w.self.listen(1).Close()) // Starts Go's poller, which has descriptors.
		openFiles := func() int {
			entries, err := os.ReadDir("/proc/self/fd")
			must(w, err)
			return len(entries)
		}
		files, goroutines := openFiles(), runtime.NumGoroutine()

		w.up()
		c := w.launch("c", "8080:80", "8080:80/udp")
		stop := c.serve(80)
		outside.reaches(hostAddr, 8080, "c")
		w.self.reaches(localhost, 8080, "c")
		stop()
		must(w, errors.Join(c.ns.Close(), w.host.Remove()))

		wantError(w, w.host.Sync("c"), "shutting down")
		if _, err := netlink.LinkByName(bridgeName); err == nil {
			w.Error("the bridge is still there")
		}
		if tables, err := new(nftables.Conn).ListTables(); err != nil || len(tables) != 0 {
			w.Errorf("nftables has %d tables, %v; want none", len(tables), err)
		}
		if pids := children(w, os.Getpid()); len(pids) != 0 {
			w.Errorf("processes %v are left", pids)
		}
		w.eventually("descriptors and goroutines are gone", func() bool {
			runtime.GC() // Closes the pipes that splice keeps in a pool.
			return openFiles() <= files && runtime.NumGoroutine() <= goroutines
		})
	})
}

func TestOutboundAsRoot(t *testing.T) {
	inMode(t, asRoot, func(w *world) {
		w.connectOutside().serve(443)
		w.up()
		w.launch("c").reaches(outsideAddr, 443, " "+hostAddr.String())
	})
}

func TestFlushedFirewallComesBack(t *testing.T) {
	inMode(t, asRoot, func(w *world) {
		outside := w.connectOutside()
		outside.serve(443)
		w.up()
		web, gone := w.launch("web", "8080:80", "8080:80/udp"), w.launch("gone", "8081:80")
		web.serve(80)

		var nft nftables.Conn
		nft.FlushRuleset()
		must(w, nft.Flush())
		w.remove(gone)
		w.launch("next").reaches(outsideAddr, 443, " "+hostAddr.String())
		outside.reaches(hostAddr, 8080, "web "+outsideAddr.String())
	})
}

func TestEmptiedTablesAreRefilled(t *testing.T) {
	t.Parallel()
	inMode(t, asRoot, func(w *world) {
		w.connectOutside().serve(443)
		w.upWithoutBPF()
		web, db := w.launch("web"), w.launch("db")
		db.serve(80)
		w.rule(web, "deny db")
		nft := func(command string) string {
			out, err := exec.Command("nft", "--handle", "--stateless", "--terse", command).Output()
			must(w, err)
			return string(out)
		}
		for _, damage := range []string{"flush table ip yoq", "flush chain ip yoq postrouting", "flush table ip yoq_plane"} {
			nft(damage)
			must(w, w.host.onDuty(w.host.mend))
			web.reaches(outsideAddr, 443, " "+hostAddr.String())
			web.cannotReach(db.Addr, 80)
		}
		before := nft("list ruleset")
		must(w, w.host.onDuty(w.host.mend))
		if nft("list ruleset") != before {
			w.Error("sound tables were replaced")
		}
	})
}

func (w *world) upWithoutBPF() {
	cfg := w.config(w.registry)
	cfg.Loader = loaderFunc(func(bpf.NetworkConfig) (*ebpf.Collection, error) { return nil, errors.ErrUnsupported })
	host, err := Up(cfg)
	must(w, err)
	w.Cleanup(func() { must(w, host.Close()) })
	w.host = host
}

func TestRuleIsTakenJustAfterAFlush(t *testing.T) {
	t.Parallel()
	inMode(t, asRoot, func(w *world) {
		w.upWithoutBPF()
		web, db := w.launch("web"), w.launch("db")
		db.serve(80)

		var nft nftables.Conn
		nft.FlushRuleset()
		must(w, nft.Flush())
		_, err := w.registry.Update("web", func(ep *Endpoint) { ep.Rules = []Rule{{Deny, "db"}} })
		must(w, errors.Join(err, w.host.Reload()))
		web.cannotReach(db.Addr, 80)
	})
}

func TestRefusedChangeIsTriedAgain(t *testing.T) {
	t.Parallel()
	inMode(t, asRoot, func(w *world) {
		w.up()
		hog, web := w.launch("hog"), w.launch("web")
		w.update(hog, func(ep *Endpoint) {
			const room, taken = 32768, 5 // By these two, and the host's three.
			for range room - taken {
				ep.Names = append(ep.Names, fmt.Sprint("n", len(ep.Names)))
			}
		})
		_, err := w.registry.Update("web", func(ep *Endpoint) { ep.Names = append(ep.Names, "www") })
		must(w, err)
		for range 2 {
			wantError(w, w.host.Reload(), "add name www")
		}
		w.remove(hog)
		must(w, w.host.Reload())
		w.closeHost() // Only the kernel is left to answer.
		web.resolves("www", web.Addr.String())
	})
}

// withEachUplink runs test rootless, with only one driver on the PATH.
func withEachUplink(t *testing.T, test func(w *world, driver string)) {
	for _, driver := range []string{"pasta", "slirp4netns"} {
		t.Run(driver, func(t *testing.T) {
			inMode(t, rootless, func(w *world) {
				w.install(map[string]string{driver: driver})
				test(w, driver)
			})
		})
	}
}

// install leaves on the PATH only the given names, each for a real program.
func (w *world) install(programs map[string]string) {
	dir := w.TempDir()
	for name, program := range programs {
		path, err := exec.LookPath(program)
		must(w, err)
		must(w, os.Symlink(path, filepath.Join(dir, name)))
	}
	w.Setenv("PATH", dir)
}

func TestUplinkIsReadyAndHidesLoopback(t *testing.T) {
	withEachUplink(t, func(w *world, driver string) {
		w.connectOutside().serve(443)
		w.self.serveAt(localhost, 9000)
		w.up()
		if s := w.host.Status(); s.Uplink != driver {
			w.Fatalf("status %+v, want uplink %s", s, driver)
		}
		c := w.launch("c")
		c.reaches(outsideAddr, 443, " "+hostAddr.String())
		// Both drivers would otherwise map their gateway to the host's loopback.
		c.cannotReach(driverGateway, 9000)
		c.cannotReach(Gateway(), 9000)
	})
}

func TestUplinkWaitsForARouteAndComesBack(t *testing.T) {
	withEachUplink(t, func(w *world, driver string) {
		w.up()
		if s := w.host.Status(); s.Uplink != "" || !strings.Contains(s.UplinkReason, "no default route") {
			w.Errorf("offline status %+v", s)
		}
		c := w.launch("c")
		w.connectOutside().serve(443)
		w.eventually("the uplink starts", func() bool { return w.host.Status().Uplink == driver })
		c.reaches(outsideAddr, 443, "")

		old := children(w, os.Getpid())
		must(w, unix.Kill(old[0], unix.SIGKILL))
		w.eventually("the uplink restarts", func() bool {
			now := children(w, os.Getpid())
			return len(now) == 1 && !slices.Equal(now, old) && w.host.Status().Uplink == driver
		})
		c.reaches(outsideAddr, 443, "")
	})
}

func TestUplinkDiesWithTheKeeper(t *testing.T) {
	withEachUplink(t, func(w *world, _ string) {
		w.connectOutside()
		keeper, _, _ := w.startKeeper()
		pids := children(w, keeper.Process.Pid)
		kill(w, keeper)
		if len(pids) != 1 {
			w.Fatalf("the keeper had children %v, want one", pids)
		}
		w.eventually("the uplink dies", func() bool {
			_, alive := parentOf(pids[0])
			return !alive
		})
	})
}

func TestUplinkFallsBackOrExplains(t *testing.T) {
	for name, tc := range map[string]struct {
		programs       map[string]string
		uplink, reason string
	}{
		"fallback": {map[string]string{"pasta": "false", "slirp4netns": "slirp4netns"}, "slirp4netns", ""},
		"broken":   {map[string]string{"pasta": "false"}, "", "pasta ended (exit status 1)"},
		"absent":   {nil, "", "install the passt package"},
	} {
		t.Run(name, func(t *testing.T) {
			inMode(t, rootless, func(w *world) {
				w.install(tc.programs)
				w.connectOutside()
				w.up()
				if s := w.host.Status(); s.Uplink != tc.uplink || !strings.Contains(s.UplinkReason, tc.reason) {
					w.Errorf("status %+v, want uplink %q and reason %q", s, tc.uplink, tc.reason)
				}
			})
		})
	}
}
