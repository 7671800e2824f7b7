package gpu

import (
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
)

func TestParseRequest(t *testing.T) {
	for text, want := range map[string]*Request{
		"2": {Count: 2}, "all": {Count: All}, "-1": {Count: All}, "count=all,driver=nvidia": {Count: All},
		`"device=0,1:0"`: {Count: 2, Devices: []string{"0", "1:0"}}, "device=0,1,share=mps": {Count: 2, Devices: []string{"0", "1"}, Share: MPS},
		`all,"capabilities=compute,utility"`: {Count: All}, "model=A100": {Count: 1, Model: "A100"},
		"": nil, "0": nil, "1,2": nil, "2,device=0": nil, "driver=amd": nil, "share=yes": nil, "capabilities=graphics": nil, "1\n2": nil,
	} {
		if got, err := ParseRequest(text); !reflect.DeepEqual(got, want) || (err == nil) != (want != nil) {
			t.Errorf("%q is %+v (%v)", text, got, err)
		}
	}
}

func FuzzParseRequest(f *testing.F) {
	f.Add(`"device=0,1",share=time`)
	f.Fuzz(func(t *testing.T, text string) {
		if r, err := ParseRequest(text); err == nil && (r.Count < 1 && r.Count != All || len(r.Devices) > 0 && r.Count != len(r.Devices)) {
			t.Errorf("%q is %+v", text, r)
		}
	})
}

func TestOnlySharersMeet(t *testing.T) {
	random, m := rand.New(rand.NewPCG(1, 10)), Machine{}
	for i := range 6 {
		m.GPUs = append(m.GPUs, Device{Index: i, UUID: fmt.Sprint("u", i), MPS: i == 5})
	}
	type holder struct {
		uuids []string
		share Share
	}
	uses, holders, shared := Uses{}, map[string]holder{}, 0
	for range 3000 {
		name := fmt.Sprint(random.IntN(6))
		uses.Release(holders[name].uuids, name)
		delete(holders, name)
		r := Request{Count: 1 + random.IntN(3), Share: []Share{Exclusive, TimeSliced, MPS}[random.IntN(3)]}
		if random.IntN(3) == 0 {
			r = *r.Pinned([]string{fmt.Sprint(random.IntN(6))})
		}
		chosen, err := m.Choose(r, uses)
		if err != nil {
			continue
		}
		uuids := UUIDs(chosen)
		if len(slices.Compact(slices.Sorted(slices.Values(uuids)))) != r.Count || slices.Contains(uuids, "u5") != (r.Share == MPS) {
			t.Fatalf("%+v got %q", r, uuids)
		}
		for _, other := range holders {
			if slices.ContainsFunc(uuids, func(uuid string) bool { return slices.Contains(other.uuids, uuid) }) {
				if shared++; r.Share == Exclusive || r.Share != other.share {
					t.Fatalf("%+v got %q, and there is %+v", r, uuids, other)
				}
			}
		}
		uses.Take(uuids, r.Share, name)
		holders[name] = holder{uuids, r.Share}
	}
	if shared == 0 {
		t.Error("nothing was ever shared")
	}
}
