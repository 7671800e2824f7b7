package network

import (
	"errors"
	"net/netip"
	"slices"
	"strings"
)

// nameTable decides which address a name stands for. The latest endpoint to
// claim a name has it, and hands it back to the one before when it leaves.
type nameTable struct {
	dataplane dataplane
	claims    map[string][]netip.Addr
}

// claim adds all of ep's names, or none.
func (t *nameTable) claim(ep Endpoint) error {
	for i, name := range ep.Names {
		name = strings.ToLower(name)
		if err := t.dataplane.setName(name, ep.Addr); err != nil {
			ep.Names = ep.Names[:i]
			return errors.Join(err, t.drop(ep))
		}
		t.claims[name] = append(t.claims[name], ep.Addr)
	}
	return nil
}

// drop undoes one claim of ep.
func (t *nameTable) drop(ep Endpoint) (err error) {
	for _, name := range ep.Names {
		name = strings.ToLower(name)
		rest := t.claims[name]
		if i := slices.Index(rest, ep.Addr); i >= 0 {
			rest = slices.Delete(rest, i, i+1)
		}
		if len(rest) == 0 {
			delete(t.claims, name)
			err = errors.Join(err, t.dataplane.deleteName(name))
			continue
		}
		t.claims[name] = rest
		err = errors.Join(err, t.dataplane.setName(name, rest[len(rest)-1]))
	}
	return err
}
