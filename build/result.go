package build

import (
	"cmp"
	"context"
	"io"
	"time"

	"yoq/build/internal/inputs"
	"yoq/image"
	"yoq/internal/crash"
)

// result is what a step made. It is stored as JSON, under the step's key.
type result struct {
	// Layer is nil if the step changed no file.
	Layer   *image.LayerRef `json:"layer"`
	Created time.Time       `json:"created"`

	key    string
	diffID image.Digest
	dir    string
}

func (b *builder) noLayer() result {
	return result{Created: *cmp.Or(b.epoch, new(time.Now().UTC()))}
}

func (b *builder) addLayer(ctx context.Context, pack func(io.Writer) error) (result, error) {
	img, err := b.lease.AddLayer(ctx, pack)
	if err != nil {
		return result{}, err
	}
	r := b.noLayer()
	r.Layer, r.diffID, r.dir = &image.LayerRef{Image: img.Digest}, img.Config.RootFS.DiffIDs[0], img.LayerDirs[0]
	return r, nil
}

// recall returns a stored result, whose layer then stays for the whole build.
func (b *builder) recall(key string) (result, bool) {
	r, ok := b.cache.record(key)
	if !ok || r.Layer == nil {
		return r, ok
	}
	img, err := b.lease.Image(r.Layer.Image)
	if err != nil || len(img.LayerDirs) != len(img.Config.RootFS.DiffIDs) || r.Layer.Index < 0 || r.Layer.Index >= len(img.LayerDirs) {
		return r, false
	}
	r.diffID, r.dir = img.Config.RootFS.DiffIDs[r.Layer.Index], img.LayerDirs[r.Layer.Index]
	return r, true
}

// cachedOr returns the result that these inputs gave before, or else says why
// there is none and has it made. dir is where the reason's paths start from.
func (s *step) cachedOr(list inputs.List, dir string, produce func() (result, error)) (r result, err error) {
	if s.epoch != nil {
		list = inputs.Join(list, inputs.List{inputs.NewSetting(epochArg, s.epoch.String())})
	}
	key, history := list.Key(), hashName(s.identity)
	// Two stages with the same step share one result, or the next build would
	// find only one of theirs.
	s.cached = true
	r, err = s.results.get(key, func() (result, error) {
		if r, ok := s.recall(key); ok && !s.NoCache {
			s.cache.touch(stepArea, key)
			return r, nil
		}
		s.cached = false
		s.tell(Missed, s.explainMiss(list, history, dir))
		r, err := produce()
		if err != nil {
			return r, err
		}
		crash.Point("build.layer")
		return r, s.cache.putRecord(key, r)
	})
	if r.key = key; err != nil {
		return r, err
	}
	s.cache.putList(historyArea, history, list)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.used[key] = r
	return r, nil
}

func (s *step) explainMiss(list inputs.List, history, dir string) string {
	if s.NoCache {
		return "--no-cache"
	}
	earlier, err := s.cache.list(historyArea, history)
	if err != nil {
		return "the instruction is new"
	}
	return cmp.Or(list.Explain(earlier, cmp.Or(dir, "/")), "its layer was pruned")
}

// listLayer returns the files of a RUN's layer. One that was imported is read once.
func (b *builder) listLayer(r result) (inputs.List, error) {
	list, err := b.cache.list(listArea, r.diffID.Hex)
	if err != nil {
		err = b.lease.ReadLayer(*r.Layer, func(layer io.Reader) (err error) {
			list, err = inputs.OfLayer(layer, nil)
			return err
		})
	}
	if err == nil {
		b.cache.putList(listArea, r.diffID.Hex, list)
	}
	return list, err
}
