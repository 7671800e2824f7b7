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
	// Trace is empty unless it is known what the step looked at.
	Trace traceName `json:"trace,omitempty"`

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

// dated adds the epoch, which every step depends on.
func (b *builder) dated(list inputs.List) inputs.List {
	if b.epoch == nil {
		return list
	}
	return inputs.Join(list, inputs.List{inputs.NewSetting(epochArg, b.epoch.String())})
}

// cachedOr returns the result that these inputs gave before, or one of traces'
// unless that is nil. Or else it says why there is none, and has it made. dir
// is where the reason's paths start from.
func (s *step) cachedOr(list inputs.List, dir string, traces *traces, produce func() (result, error)) (r result, err error) {
	key, history := list.Key(), hashName(s.identity)
	// Two stages with the same step share one result, or the next build would
	// find only one of theirs.
	s.cached = true
	r, err = s.results.get(key, func() (result, error) {
		r, ok, reason := s.reuse(key, traces)
		if ok {
			return r, nil
		}
		if reason == "" {
			reason = s.explainMiss(list, history, dir)
		}
		s.cached = false
		s.tell(Missed, reason)
		r, err := produce()
		if err != nil {
			return r, err
		}
		r.key = key
		crash.Point("build.layer")
		return r, s.cache.putRecord(key, r)
	})
	if err != nil {
		return r, err
	}
	if r.key == key {
		s.cache.putList(historyArea, history, list)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.used[r.key] = r
	return r, nil
}

// reuse never files what a trace finds under the key, so a strict build does not rest on traces.
func (s *step) reuse(key string, traces *traces) (r result, ok bool, reason string) {
	if s.NoCache {
		return r, false, "--no-cache"
	}
	r, ok = s.recall(key)
	r.key = key
	if !ok && traces != nil {
		r, ok, reason = traces.find()
	}
	if ok {
		s.cache.touch(stepArea, r.key)
		if r.Trace != "" {
			s.cache.touch(stepArea, r.Trace.key())
			s.cache.touch(traceArea, string(r.Trace))
		}
	}
	return r, ok, reason
}

const pruned = "its layer was pruned"

func (s *step) explainMiss(list inputs.List, history, dir string) string {
	earlier, err := s.cache.list(historyArea, history)
	if err != nil {
		return "the instruction is new"
	}
	reason, _ := list.Explain(earlier, cmp.Or(dir, "/"))
	return cmp.Or(reason, pruned)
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
