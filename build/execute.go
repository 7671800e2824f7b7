package build

import (
	"archive/tar"
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"slices"
	"sync"

	"yoq/build/internal/inputs"
	"yoq/internal/inroot"
	"yoq/internal/inroot/tartree"
)

func (r *running) executeTraced(ctx context.Context, st *step) (result, error) {
	if r.traces == nil {
		return r.execute(ctx, st)
	}
	var observing sync.WaitGroup // while the layer is packed
	var name traceName
	var seen inputs.List
	gap := errors.New("the backend does not trace")
	r.Traced = func(t Trace) {
		if gap = t.Gap; gap == nil {
			observing.Go(func() { name, seen, gap = r.traces.observe(t.Paths) })
		}
	}
	ran, err := r.execute(ctx, st)
	observing.Wait()
	if err != nil {
		return ran, err
	}
	if gap != nil {
		r.warnOnce(fmt.Sprintf("cannot trace what RUN reads (%v), so a change to any file runs it again; --cache=strict asks for that", gap))
		return ran, nil
	}
	ran.Trace = name
	return ran, r.traces.store(ran, seen)
}

func (r *running) execute(ctx context.Context, st *step) (result, error) {
	dir, err := r.scratch.newDir()
	if err != nil {
		return result{}, err
	}
	defer func() { _ = inroot.RemoveAll(dir) }() // or else with the rest of the scratch space
	r.Upper, r.Work = filepath.Join(dir, "upper"), filepath.Join(dir, "work")
	if err := errors.Join(os.Mkdir(r.Upper, 0o755), os.Mkdir(r.Work, 0o700)); err != nil {
		return result{}, err
	}
	if err := r.runPrepared(ctx, st); err != nil {
		return result{}, err
	}
	if err := r.removeMountPoints(); err != nil {
		return result{}, err
	}
	if entries, err := os.ReadDir(r.Upper); err != nil || len(entries) == 0 {
		return r.noLayer(), err
	}
	var files inputs.List
	ran, err := r.addLayer(ctx, func(w io.Writer) (err error) {
		files, err = r.pack(ctx, w)
		_ = inroot.RemoveAll(r.Upper) // Now, or the store's sync would write it to disk beside the layer.
		return err
	})
	if err == nil {
		r.cache.putList(listArea, ran.diffID.Hex, files)
	}
	return ran, err
}

func (r *running) runPrepared(ctx context.Context, st *step) error {
	defer func() {
		for _, held := range r.release {
			_ = held.Close()
		}
	}()
	for _, prepare := range r.prepare {
		if err := prepare(); err != nil {
			return err
		}
	}
	log := newLog(r.Secrets, func(line string) { st.tell(Output, line) })
	defer log.flush()
	r.Output = log
	return r.backend.Run(ctx, r.Command)
}

// removeMountPoints takes out of the layer the empty files and directories
// that were made only to be mounted on.
func (r *running) removeMountPoints() error {
	targets := []string{"/etc/hostname", "/etc/hosts", "/etc/resolv.conf"}
	for _, m := range r.Mounts {
		targets = append(targets, m.Target)
	}
	files := r.files()
	var made []string
	for _, target := range targets {
		name, err := files.Resolve(target)
		for ; err == nil && name != "/"; name = path.Dir(name) {
			if n, err := files.Lookup(name); err != nil || n != nil {
				break
			}
			made = append(made, name)
		}
	}
	upper, err := os.OpenRoot(r.Upper)
	if err != nil {
		return err
	}
	defer upper.Close()
	slices.Sort(made)
	for _, name := range slices.Backward(slices.Compact(made)) {
		if info, err := upper.Lstat(name[1:]); err == nil && (info.IsDir() || info.Mode().IsRegular() && info.Size() == 0) {
			_ = upper.Remove(name[1:]) // A directory stays if the step put something in it.
		}
	}
	return nil
}

// pack writes the upper directory as a layer, with no time after the epoch, and lists it.
func (r *running) pack(ctx context.Context, w io.Writer) (files inputs.List, err error) {
	archive := tar.NewWriter(w)
	err = tartree.Pipe(func(w io.Writer) error {
		buffered := bufio.NewWriterSize(w, 128<<10)
		return errors.Join(tartree.PackLayer(ctx, buffered, r.Upper, nil), buffered.Flush())
	}, func(packed io.Reader) (err error) {
		files, err = inputs.OfLayer(packed, func(header *tar.Header) (io.Writer, error) {
			if r.epoch != nil && header.ModTime.After(*r.epoch) {
				header.ModTime = *r.epoch
			}
			return archive, archive.WriteHeader(header)
		})
		return err
	})
	return files, errors.Join(err, archive.Close())
}
