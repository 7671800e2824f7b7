package network

import (
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"

	"pgregory.net/rapid"

	"yoq/internal/crash"
)

func init() { _ = flag.Set("rapid.seed", "1") }

func newRegistry(t testing.TB) *Registry {
	r, err := OpenRegistry(t.TempDir())
	must(t, err)
	return r
}

// rewind makes the search for the next address start after addr.
func (r *Registry) rewind(addr netip.Addr) error {
	return os.WriteFile(filepath.Join(r.dir, "lock"), addr.AsSlice(), 0o600)
}

func TestAddressesGoRoundTheSubnet(t *testing.T) {
	r := newRegistry(t)
	reserve := func(owner, want string) {
		t.Helper()
		if ep, err := r.Reserve(owner, nil, nil); err != nil || ep.Addr.String() != want {
			t.Errorf("%s got %s, %v; want %s", owner, ep.Addr, err, want)
		}
	}
	reserve("a", "10.42.0.2")
	reserve("b", "10.42.0.3")
	must(t, r.Release("b"))
	reserve("c", "10.42.0.4")
	must(t, r.rewind(netip.MustParseAddr("10.42.255.253")))
	reserve("d", "10.42.255.254")
	reserve("e", "10.42.0.3")
}

func TestRegistryMatchesAMap(t *testing.T) {
	base := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		check := func(err error) {
			if err != nil {
				t.Fatal(err)
			}
		}
		dir, err := os.MkdirTemp(base, "")
		check(err)
		r, err := OpenRegistry(dir)
		check(err)
		owners := []string{"a", "b", "c", "d"}
		owner := rapid.SampledFrom(owners)
		model := map[string]Endpoint{}

		t.Repeat(map[string]func(*rapid.T){
			"reserve": func(t *rapid.T) {
				ep, err := r.Reserve(owner.Draw(t, "owner"), []string{owner.Draw(t, "name")}, nil)
				check(err)
				for _, held := range model {
					if (held.Owner == ep.Owner) != (held.Addr == ep.Addr) {
						t.Fatalf("reserved %+v beside %+v", ep, held)
					}
				}
				model[ep.Owner] = ep
			},
			"release": func(t *rapid.T) {
				name := owner.Draw(t, "owner")
				check(r.Release(name))
				delete(model, name)
			},
			"die releasing": func(t *rapid.T) {
				if ep, held := model[owner.Draw(t, "owner")]; held {
					check(os.Remove(r.addressPath(ep.Addr)))
					delete(model, ep.Owner)
				}
			},
			"go round": func(*rapid.T) { check(r.rewind(Gateway())) },
			"": func(t *rapid.T) {
				for _, name := range owners {
					got, err := r.Lookup(name)
					if want, held := model[name]; !reflect.DeepEqual(got, want) || held == errors.Is(err, fs.ErrNotExist) {
						t.Fatalf("%s has %+v, %v; want %+v", name, got, err, want)
					}
				}
			},
		})
	})
}

func TestConcurrentReservesGetDistinctAddresses(t *testing.T) {
	r := newRegistry(t)
	const n = 60
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() {
			var err error
			if owner := fmt.Sprint("c", i); i%6 == 0 {
				err = playing("reserve", r, owner).Run()
			} else {
				_, err = r.Reserve(owner, nil, nil)
			}
			if err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	owners, err := r.Owners()
	must(t, err)
	addrs := map[netip.Addr]bool{}
	for _, owner := range owners {
		ep, err := r.Lookup(owner)
		must(t, err)
		addrs[ep.Addr] = true
	}
	if len(addrs) != n {
		t.Errorf("%d owners have the addresses %v", n, slices.SortedFunc(maps.Keys(addrs), netip.Addr.Compare))
	}
}

func TestReleaseCleansUpAfterAKill(t *testing.T) {
	for _, role := range []string{"reserve", "release"} {
		t.Run(role, func(t *testing.T) {
			r := newRegistry(t)
			if role == "release" {
				must(t, playing("reserve", r, "victim").Run())
			}
			cmd := playing(role, r, "victim")
			cmd.Env = append(cmd.Env, crash.Variable+"=network."+role)
			wantError(t, cmd.Run(), "killed")

			if owners, err := r.Owners(); err != nil || !slices.Equal(owners, []string{"victim"}) {
				t.Errorf("owners are %v, %v; want the victim listed for release", owners, err)
			}
			if ep, err := r.Lookup("victim"); !errors.Is(err, fs.ErrNotExist) {
				t.Errorf("the victim has %+v, %v; want no endpoint", ep, err)
			}
			must(t, errors.Join(r.Release("victim"), r.Release("victim")))
			if left, err := filepath.Glob(filepath.Join(r.dir, "*", "*")); err != nil || len(left) != 0 {
				t.Errorf("%v, %v are left", left, err)
			}
		})
	}
}

func TestRegistryRefusesBadInput(t *testing.T) {
	r := newRegistry(t)
	for _, owner := range []string{"", "..", "../lock"} {
		_, err := r.Reserve(owner, nil, nil)
		wantError(t, err, "plain file name")
		wantError(t, r.Release(owner), "plain file name")
	}
	for _, name := range []string{"", "a..b", "a b", "é", strings.Repeat("a", 64)} {
		_, err := r.Reserve("c", []string{name}, nil)
		wantError(t, err, "not a DNS name")
	}
	_, err := r.Reserve("c", nil, []Port{{Container: 80}})
	wantError(t, err, "neither tcp nor udp")

	ep, err := r.Reserve("c", nil, nil)
	must(t, err)
	must(t, os.WriteFile(r.addressPath(ep.Addr), []byte(`{"version":5,"owner":"c"}`), 0o600))
	_, err = r.Lookup("c")
	wantError(t, err, "format 5")
}
