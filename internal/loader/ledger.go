package loader

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"

	"yoq/internal/atomicfile"
)

const (
	ledgerVersion = 1

	// quota is how many sets of one kind a user may have. A keeper needs one,
	// and two while it replaces its predecessor's.
	quota = 8

	// lazyFree is how long the kernel may take to free what was let go.
	lazyFree = time.Second
)

// A ledger is what one user was given and still exists. Its callers take turns.
type ledger struct {
	path   string
	grants []grant
}

// A grant is the ids of one set. A link needs no entry, since it keeps its
// program's maps in existence.
type grant struct {
	Kind     kind             `json:"kind"`
	Programs []ebpf.ProgramID `json:"programs"`
	// Where anyone may make maps, anyone can drive their ids round to one that
	// was theirs. The ids of type information advance only with privilege.
	Maps map[ebpf.MapID]btf.ID `json:"maps"`
}

func openLedger(dir string, uid uint32) (*ledger, error) {
	path := filepath.Join(dir, fmt.Sprint(uid, ".json"))
	grants, err := atomicfile.Read[[]grant](path, ledgerVersion)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	return &ledger{path, grants}, nil
}

// makeRoom forgets what no longer exists, and fails if the quota is still used up.
func (l *ledger) makeRoom(k kind) error {
	for deadline := time.Now().Add(lazyFree); ; time.Sleep(lazyFree / 50) {
		l.prune()
		used := 0
		for _, g := range l.grants {
			if g.Kind == k {
				used++
			}
		}
		if used < quota {
			return nil
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("you hold %d sets of these programs, which is the quota; "+
				"stop your containers and end your yoq-keeper processes to free them", used)
		}
	}
}

func (l *ledger) prune() {
	for i := range l.grants {
		g := &l.grants[i]
		g.Programs = slices.DeleteFunc(g.Programs, func(id ebpf.ProgramID) bool { return gone(id, ebpf.ProgramGetNextID) })
		maps.DeleteFunc(g.Maps, func(id ebpf.MapID, _ btf.ID) bool { return gone(id, ebpf.MapGetNextID) })
	}
	l.grants = slices.DeleteFunc(l.grants, func(g grant) bool { return len(g.Programs)+len(g.Maps) == 0 })
}

// gone is false when in doubt, or an error would free quota.
func gone[ID ~uint32](id ID, after func(ID) (ID, error)) bool {
	next, err := after(id - 1)
	return errors.Is(err, fs.ErrNotExist) || err == nil && next != id
}

// own returns those of ids that are the user's network maps. The rest are not
// an error, which would tell the user what exists.
func (l *ledger) own(untrusted []ebpf.MapID) []ebpf.MapID {
	return slices.DeleteFunc(slices.Clone(untrusted), func(id ebpf.MapID) bool {
		return !slices.ContainsFunc(l.grants, func(g grant) bool {
			types, given := g.Maps[id]
			return given && g.Kind == kindNetwork && hasTypes(id, types)
		})
	})
}

func hasTypes(id ebpf.MapID, want btf.ID) bool {
	m, err := ebpf.NewMapFromID(id)
	if err != nil {
		return false
	}
	defer m.Close()
	_, types, err := identify(m)
	return err == nil && types == want
}

func identify(m *ebpf.Map) (ebpf.MapID, btf.ID, error) {
	info, err := m.Info()
	if err != nil {
		return 0, 0, err
	}
	id, _ := info.ID()
	types, _ := info.BTFID()
	return id, types, nil
}

// record enters a set. A map that it resumed counts for it alone from now on.
func (l *ledger) record(k kind, s *set) error {
	entry := grant{Kind: k, Maps: map[ebpf.MapID]btf.ID{}}
	for _, p := range s.programs {
		info, err := p.Info()
		if err != nil {
			return err
		}
		id, _ := info.ID()
		entry.Programs = append(entry.Programs, id)
	}
	for _, m := range s.maps {
		id, types, err := identify(m)
		if err != nil {
			return err
		}
		entry.Maps[id] = types
		for _, earlier := range l.grants {
			delete(earlier.Maps, id)
		}
	}
	l.grants = append(l.grants, entry)
	return atomicfile.Write(l.path, ledgerVersion, l.grants)
}
