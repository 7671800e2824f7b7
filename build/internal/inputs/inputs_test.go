package inputs

import (
	"flag"
	"maps"
	"path"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func init() { _ = flag.Set("rapid.seed", "1") }

// model is a whole tree, which layers are applied to one by one.
type model map[string]Item

func (m model) apply(layer List) model {
	m = maps.Clone(m)
	for _, item := range layer {
		if item.Kind != Dir || m[item.Name].Kind != Dir {
			maps.DeleteFunc(m, func(name string, _ Item) bool { return name == item.Name || strings.HasPrefix(name, item.Name+"/") })
		}
		if item.Kind == Opaque {
			item.Kind = Dir
		}
		if item.Kind != Whiteout {
			m[item.Name] = item
		}
	}
	return m
}

var layers = rapid.Custom(func(t *rapid.T) List {
	var layer List
	dirs := map[string]bool{"/": true}
	for _, name := range []string{"/a", "/a.b", "/a/a", "/a/a/a", "/a/b"} {
		kind := rapid.SampledFrom([]Kind{0, File, Dir, Dir, Opaque, Whiteout}).Draw(t, name)
		if kind != 0 && dirs[path.Dir(name)] {
			dirs[name] = kind == Dir || kind == Opaque
			layer = append(layer, Item{name, kind, Sum{rapid.ByteMax(1).Draw(t, "content")}})
		}
	}
	return layer
})

// If the merged list alone gives the tree, two trees cannot share a key.
func TestOverlayLosesNothing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		base := model{}.apply(layers.Draw(t, "base"))
		want, merged := base, List(nil)
		for _, layer := range rapid.SliceOfN(layers, 1, 4).Draw(t, "layers") {
			want, merged = want.apply(layer), merged.Overlay(layer, func(name string) bool { return base[name].Kind != 0 })
		}
		if got := base.apply(merged); !reflect.DeepEqual(got, want) {
			t.Fatalf("the merged list gives %v, and the layers %v", slices.Sorted(maps.Keys(got)), slices.Sorted(maps.Keys(want)))
		}
	})
}

func TestExplain(t *testing.T) {
	before := List{{"/src", Dir, Sum{}}, {"/src/go.sum", File, Sum{1}}, NewSetting("the user", "a")}
	for want, after := range map[string]List{
		"":                             before,
		"go.sum changed":               {before[0], {"/src/go.sum", File, Sum{2}}, before[2]},
		"go.sum removed, and 1 more":   before[2:],
		"/etc removed":                 Join(before, List{{Name: "/etc", Kind: Whiteout}}),
		"the user changed, and 1 more": {before[0], NewSetting("the user", "b")},
	} {
		if got, _ := after.Explain(before, "/src"); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(List{NewSetting("a", "b"), {"/c", File, Sum{1}}}.Encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		if list, err := Decode(data); err == nil && !strings.HasPrefix(string(data), list.Key()) {
			t.Errorf("%q decoded to %v", data, list)
		} else if again, err := Decode(list.Encode()); err != nil || !slices.Equal(again, list) {
			t.Errorf("%v came back as %v, %v", list, again, err)
		}
	})
}
