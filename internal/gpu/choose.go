package gpu

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// Use is how a device is held.
type Use struct {
	Share Share
	// Holders name those who have it.
	Holders []string
}

// Uses are by UUID.
type Uses map[string]Use

// Take adds a holder.
func (u Uses) Take(uuids []string, share Share, holder string) {
	for _, uuid := range uuids {
		u[uuid] = Use{share, append(slices.Clip(u[uuid].Holders), holder)}
	}
}

// Release undoes [Uses.Take].
func (u Uses) Release(uuids []string, holder string) {
	for _, uuid := range uuids {
		holders := slices.DeleteFunc(slices.Clone(u[uuid].Holders), func(other string) bool { return other == holder })
		if len(holders) == 0 {
			delete(u, uuid)
		} else {
			u[uuid] = Use{u[uuid].Share, holders}
		}
	}
}

// errNone reports that a machine has no GPU at all.
var errNone = errors.New("this machine has no NVIDIA GPU with a driver; `yoq doctor` says what is missing")

// objection says why a device cannot be had now, if it cannot.
func (r Request) objection(d Device, use Use) string {
	switch {
	case d.Health == Unhealthy:
		return "is failing: " + d.Cause
	case d.Partitioned:
		return "is cut into MIG instances"
	case d.MPS && r.Share != MPS:
		return "is set aside for MPS"
	case !d.MPS && r.Share == MPS:
		return "is not served by MPS"
	case !strings.Contains(strings.ToLower(d.Name), strings.ToLower(r.Model)):
		return "is no " + r.Model
	case d.VRAMMB < r.VRAMMinMB:
		return fmt.Sprintf("is not known to have %d MiB", r.VRAMMinMB)
	case len(use.Holders) > 0 && (r.Share == Exclusive || r.Share != use.Share):
		return "is in use by " + use.Holders[len(use.Holders)-1]
	}
	return ""
}

// considers keeps an instance from whoever has counted on a whole GPU.
func (r Request) considers(d Device) bool {
	return d.Instance == nil || r.Count == All || strings.EqualFold(r.Model, d.Instance.Profile)
}

// Free lists the devices that a request by count could have.
func (m Machine) Free(r Request, uses Uses) []Device {
	return slices.DeleteFunc(m.Devices(), func(d Device) bool { return !r.considers(d) || r.objection(d, uses[d.UUID]) != "" })
}

// Choose returns devices that are close together and, of such sets, the one nearest to InfiniBand.
// Neighbours in the result are neighbours in the machine.
func (m Machine) Choose(r Request, uses Uses) ([]Device, error) {
	if len(m.GPUs) == 0 {
		return nil, errNone
	} else if len(r.Devices) > 0 {
		return m.named(r, uses)
	}
	free, count := m.Free(r, uses), r.Count
	if count == All {
		count = max(len(m.Free(r, nil)), 1)
	}
	if len(free) < count {
		var why []string
		for _, d := range m.Devices() {
			if objection := r.objection(d, uses[d.UUID]); objection != "" && r.considers(d) {
				why = append(why, "; GPU "+d.ID()+" "+objection)
			}
		}
		return nil, fmt.Errorf("%d of the %d GPUs asked for are free%s; ask for fewer, or have all their users share them",
			len(free), count, strings.Join(why, ""))
	}
	var best []Device
	for seed := range free {
		if set := m.grow(free, seed, count, uses); best == nil || m.cost(set, uses) < m.cost(best, uses) {
			best = set
		}
	}
	return best, nil
}

func (m Machine) named(r Request, uses Uses) (chosen []Device, _ error) {
	for _, name := range r.Devices {
		d, err := m.Find(name)
		if err != nil {
			return nil, err
		} else if objection := r.objection(d, uses[d.UUID]); objection != "" {
			return nil, fmt.Errorf("GPU %s %s; name another", d.ID(), objection)
		} else if !slices.Contains(UUIDs(chosen), d.UUID) {
			chosen = append(chosen, d)
		}
	}
	return chosen, nil
}

// grow adds the best next device each time, which finds a clique of NVLinks without trying every set.
func (m Machine) grow(free []Device, seed, count int, uses Uses) []Device {
	set, rest := []Device{free[seed]}, slices.Delete(slices.Clone(free), seed, seed+1)
	for len(set) < count {
		next := slices.MinFunc(rest, func(a, b Device) int { return cmp.Compare(m.added(set, a, uses), m.added(set, b, uses)) })
		set = append(set, next)
		rest = slices.DeleteFunc(rest, func(d Device) bool { return d.UUID == next.UUID })
	}
	return set
}

// Each of these outweighs any sum of those after it. Last comes the distance to an adapter.
const (
	costOfSharer   = 1 << 40
	costOfNoNVLink = 1 << 26
	costOfPCIStep  = 1 << 10
)

// added is what a device adds to a set's cost.
func (m Machine) added(set []Device, d Device, uses Uses) int64 {
	cost := int64(len(uses[d.UUID].Holders)) * costOfSharer
	for _, other := range set {
		if distance := Between(d, other); distance != NVLink {
			cost += costOfNoNVLink + int64(distance)*costOfPCIStep
		}
	}
	if adapter, found := m.Nearest(d.Slot); found {
		cost += int64(d.To(adapter.Slot))
	}
	return cost
}

func (m Machine) cost(set []Device, uses Uses) (sum int64) {
	for i, d := range set {
		sum += m.added(set[:i], d, uses)
	}
	return sum
}

// Spread counts the pairs that have no NVLink between them.
func Spread(set []Device) (pairs int) {
	for i, d := range set {
		for _, other := range set[:i] {
			if Between(d, other) != NVLink {
				pairs++
			}
		}
	}
	return pairs
}

// UUIDs lists those of some devices.
func UUIDs(devices []Device) []string {
	uuids := make([]string, len(devices))
	for i, d := range devices {
		uuids[i] = d.UUID
	}
	return uuids
}
