package image

// Usage tells how much disk the store takes, counting shared content once.
type Usage struct {
	Blobs, Layers int
	Bytes         int64
	// Reclaimable is the part of Bytes that the active images do not need.
	Reclaimable int64
}

// Usage measures the store. Active lists the images that are in use.
func (s *Store) Usage(active []Digest) (Usage, error) {
	names := make([]string, len(active))
	for i, d := range active {
		names[i] = d.Hex
	}
	needed := map[item]bool{}
	if err := s.markNeeded(needed, names); err != nil {
		return Usage{}, err
	}
	var all Reclaimed
	var spare int64
	err := s.walk(func(it item) error {
		size := s.sizeOf(it)
		all.add(it, size)
		if !needed[it] {
			spare += size
		}
		return nil
	})
	return Usage{Blobs: all.Blobs, Layers: all.Layers, Bytes: all.Bytes, Reclaimable: spare}, err
}
