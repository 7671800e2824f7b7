package loader

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"yoq/bpf"
	"yoq/internal/atomicfile"
)

const (
	alice, bob = 4301, 4302
	firstSubID = 500000
)

var subnet = netip.MustParsePrefix("10.42.0.0/16")

// /proc/self shows the main thread, which must stay root's.
func init() { runtime.LockOSThread() }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got error %v, want one with %q", err, text)
	}
}

// as calls f on a thread that has become the user uid, and ends with it.
func as[T any](uid uintptr, f func() (T, error)) (result T, err error) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		runtime.LockOSThread()
		if _, _, errno := unix.RawSyscall(unix.SYS_SETRESUID, uid, uid, uid); errno != 0 {
			err = errno
			return
		}
		result, err = f()
	}()
	<-done
	return result, err
}

// A machine is a directory with accounts, ledgers and a socket.
type machine struct {
	client
	t        testing.TB
	root     string
	listener *net.UnixListener
}

// newMachine returns one whose socket nobody serves yet.
func newMachine(t testing.TB) *machine {
	root, err := os.MkdirTemp("", "yoq-test")
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(root)) })
	m := &machine{client: client{filepath.Join(root, "socket"), 30 * time.Second}, t: t, root: root}
	m.write("etc/passwd", fmt.Sprintf("root:x:0:0::/:\nalice:x:%d:1::/:\nbob:x:%d:1::/:\n", alice, bob))
	m.write("etc/subuid", fmt.Sprintf("alice:%d:65536\n4400:600000:65536\n", firstSubID))
	m.listener, err = net.ListenUnix("unix", &net.UnixAddr{Name: m.socket})
	must(t, err)
	t.Cleanup(func() { m.listener.Close() })
	must(t, errors.Join(os.Chmod(root, 0o755), os.Chmod(m.socket, 0o666)))
	return m
}

func (m *machine) write(name, content string) {
	path := filepath.Join(m.root, name)
	must(m.t, errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, []byte(content), 0o644)))
}

func (m *machine) serve(idle time.Duration) {
	newServer(m.root, accounts(m.root)).serve(m.listener, idle)
}

func startMachine(t testing.TB) *machine {
	m := newMachine(t)
	done := make(chan struct{})
	go func() {
		defer close(done)
		m.serve(0)
	}()
	t.Cleanup(func() {
		m.listener.Close()
		<-done
	})
	return m
}

func (m *machine) probeAs(uid uintptr) error {
	_, err := as(uid, func() (any, error) { return nil, m.probe() })
	return err
}

// networkAs returns a set and the ids of its lasting maps.
func (m *machine) networkAs(uid uintptr, resume ...ebpf.MapID) (*ebpf.Collection, []ebpf.MapID) {
	m.t.Helper()
	c, err := as(uid, func() (*ebpf.Collection, error) {
		return m.network(bpf.NetworkConfig{Subnet: subnet, Resume: resume})
	})
	must(m.t, err)
	m.t.Cleanup(c.Close)
	n, err := bpf.OpenNetwork(c)
	must(m.t, err)
	ids, err := as(uid, n.Lasting)
	must(m.t, err)
	return c, ids
}

func (m *machine) storageAs(uid uintptr) *bpf.Storage {
	m.t.Helper()
	s, err := as(uid, m.storage)
	must(m.t, err)
	m.t.Cleanup(func() { s.Close() })
	return s
}

func (m *machine) connectAs(uid uintptr) net.Conn {
	conn, err := as(uid, func() (net.Conn, error) { return net.Dial("unix", m.socket) })
	must(m.t, err)
	m.t.Cleanup(func() { conn.Close() })
	return conn
}

func refusal(t *testing.T, conn io.Reader) error {
	t.Helper()
	var resp response
	must(t, json.NewDecoder(conn).Decode(&resp))
	return errors.New(resp.Error)
}

func shared(a, b []ebpf.MapID) bool {
	return slices.ContainsFunc(a, func(id ebpf.MapID) bool { return slices.Contains(b, id) })
}

func TestAUserGetsOnlyFiltersAndTheirTables(t *testing.T) {
	t.Parallel()
	c, _ := startMachine(t).networkAs(alice)
	for name, p := range c.Programs {
		if p.Type() != ebpf.SchedCLS && p.Type() != ebpf.SocketFilter {
			t.Errorf("got program %s of type %s", name, p.Type())
		}
	}
	for name := range c.Maps {
		if strings.HasPrefix(name, ".") {
			t.Errorf("got the data section %s", name)
		}
	}
}

func TestStorageComesWithoutItsProgram(t *testing.T) {
	t.Parallel()
	m := startMachine(t)
	s, err := as(alice, func() (*set, error) { return m.ask(request{kind: kindStorage}) })
	must(t, err)
	defer s.close()
	if len(s.programs) != 0 || len(s.maps) != 1 || s.link == nil {
		t.Errorf("got %+v, want a map and a link", s)
	}
}

func TestOnlyAUsersOwnMapsAreResumed(t *testing.T) {
	t.Parallel()
	m := startMachine(t)
	_, first := m.networkAs(alice)
	if _, ids := m.networkAs(bob, first...); shared(ids, first) {
		t.Errorf("bob got %v, of alice's %v", ids, first)
	}
	if _, ids := m.networkAs(alice, first...); !slices.Equal(ids, first) {
		t.Errorf("alice got %v, not her %v", ids, first)
	}
}

func TestAMapThatTookOverAnIDIsNotResumed(t *testing.T) {
	t.Parallel()
	m := startMachine(t)
	_, ids := m.networkAs(alice)
	l, err := openLedger(m.root, alice)
	must(t, err)
	l.grants[0].Maps[ids[0]]--
	if got := l.own(ids); !slices.Equal(got, ids[1:]) {
		t.Errorf("would resume %v, want %v", got, ids[1:])
	}
}

func TestResumingTakesNoMoreQuota(t *testing.T) {
	t.Parallel()
	m := startMachine(t)
	previous, ids := m.networkAs(alice)
	for range quota + 1 {
		c, _ := m.networkAs(alice, ids...)
		previous.Close()
		previous = c
	}
}

func TestQuotaIsPerUserAndKindAndComesBack(t *testing.T) {
	t.Parallel()
	m := startMachine(t)
	var last *bpf.Storage
	for i := range quota {
		// Either half is enough to hold a set.
		if last = m.storageAs(alice); i%2 == 0 {
			must(t, last.Link.Close())
		} else {
			must(t, last.Counts.Close())
		}
	}
	_, err := as(alice, m.storage)
	wantError(t, err, "quota")
	must(t, m.probeAs(alice))
	m.networkAs(alice)
	m.storageAs(bob)

	must(t, last.Link.Close())
	m.storageAs(alice)
}

func TestANewerLedgerIsRefused(t *testing.T) {
	t.Parallel()
	m := startMachine(t)
	must(t, atomicfile.Write(filepath.Join(m.root, fmt.Sprint(alice, ".json")), ledgerVersion+1, "?"))
	_, err := as(alice, m.storage)
	wantError(t, err, "upgrade yoq")
}

func TestWhoMayAsk(t *testing.T) {
	t.Parallel()
	m := startMachine(t)
	m.write("run/user/4500/bus", "")
	m.write(fmt.Sprint("run/user/", firstSubID, "/bus"), "")
	for _, uid := range []uintptr{alice, 4400, 4500} {
		must(t, m.probeAs(uid))
	}
	for uid, reason := range map[uintptr]string{
		0:                  "does not serve root",
		firstSubID:         "subordinate",
		firstSubID + 65535: "subordinate",
		firstSubID + 65536: "not in /etc/passwd",
		1<<31 + 1:          "not in /etc/passwd",
	} {
		wantError(t, m.probeAs(uid), reason)
	}
}

func TestASilentUserHoldsUpNobodyElse(t *testing.T) {
	t.Parallel()
	m := startMachine(t)
	var silent []net.Conn
	for range maxUserConnections {
		silent = append(silent, m.connectAs(alice))
	}
	wantError(t, m.probeAs(alice), "under way")
	must(t, m.probeAs(bob))
	for _, conn := range silent {
		wantError(t, refusal(t, conn), "timeout")
	}
}

func TestAnotherVersionIsToldToSetUpAgain(t *testing.T) {
	t.Parallel()
	conn := startMachine(t).connectAs(alice)
	must(t, binary.Write(conn, binary.BigEndian, version+1))
	wantError(t, refusal(t, conn), "run `sudo yoq setup` again")
}

func TestAbsentAndHungLoaders(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.timeout = 10 * time.Millisecond
	wantError(t, m.probe(), "did not answer")

	m.listener.SetUnlinkOnClose(false)
	must(t, m.listener.Close())
	stale := m.probe()
	must(t, os.Remove(m.socket))
	if missing := m.probe(); !errors.Is(stale, ErrAbsent) || !errors.Is(missing, ErrAbsent) {
		t.Errorf("with a stale socket: %v; with none: %v; want ErrAbsent", stale, missing)
	}
}

func TestAnIdleLoaderLeaves(t *testing.T) {
	t.Parallel()
	newMachine(t).serve(time.Millisecond)
}

func BenchmarkRequest(b *testing.B) {
	for name, r := range map[string]request{"probe": {kind: kindProbe}, "network": {kind: kindNetwork, subnet: subnet}, "storage": {kind: kindStorage}} {
		b.Run(name, func(b *testing.B) {
			m := startMachine(b)
			for b.Loop() {
				s, err := as(alice, func() (*set, error) { return m.ask(r) })
				must(b, err)
				s.close()
			}
		})
	}
}
