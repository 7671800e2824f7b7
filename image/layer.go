package image

import (
	"encoding/json"
	"os"
)

// layerKeys are the two names that a layer can be unpacked under.
//
// Most layers come out the same wherever they are stacked. They go under their
// diff ID, and every image that has them shares them. One that leaves parent
// directories or the targets of hard links to the layers beneath goes under a
// hash of the whole stack so far, and is shared by images that start alike.
type layerKeys struct{ alone, stacked Digest }

func keysOf(diffIDs []Digest) []layerKeys {
	keys := make([]layerKeys, len(diffIDs))
	var below Digest
	for i, d := range diffIDs {
		// Unlike an OCI chain ID, even the first differs from its diff ID.
		below = digestOf([]byte(below.Hex + " " + d.Hex))
		keys[i] = layerKeys{alone: d, stacked: below}
	}
	return keys
}

// A layer's directory holds its files and a layerInfo.
func treeOf(layerDir string) string { return layerDir + "/fs" }
func infoOf(layerDir string) string { return layerDir + "/info" }

type layerInfo struct {
	Blob   string `json:"blob"` // Known to decompress to this layer.
	Size   int64  `json:"size"`
	Opaque bool   `json:"opaque,omitempty"`
}

// An unpacked layer is in the store, or in scratch space on its way there.
type unpacked struct {
	key Digest
	dir string
	layerInfo
}

func (s *Store) readLayer(key Digest) (*unpacked, error) {
	u := &unpacked{key: key, dir: s.path(layerArea, key.Hex)}
	raw, err := os.ReadFile(infoOf(u.dir))
	if err != nil {
		return nil, err
	}
	return u, json.Unmarshal(raw, &u.layerInfo)
}

// findLayer returns nil if the layer has yet to be unpacked.
func (s *Store) findLayer(keys layerKeys) *unpacked {
	for _, key := range []Digest{keys.alone, keys.stacked} {
		if u, err := s.readLayer(key); err == nil {
			return u
		}
	}
	return nil
}
