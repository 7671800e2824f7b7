package box

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"strings"

	"yoq/internal/console"
	"yoq/internal/engine"
	"yoq/internal/state"
)

// An exported box is an OCI archive of one image, with this label.
const exportLabel = "yoq.box.v1"

// exported leaves out limits and ports, which suit a machine and not a box.
type exported struct {
	Image       string            `json:"image"`
	Description string            `json:"description,omitempty"`
	Backend     string            `json:"backend,omitempty"`
	Allow       []string          `json:"allow,omitempty"`
	Provisioned map[string]string `json:"provisioned,omitempty"`
}

// Export writes the box's own files, not the project's, and what has been provisioned.
func (b *Box) Export(ctx context.Context, w io.Writer) error {
	held, err := b.lock()
	if err != nil {
		return err
	}
	defer held.Close()
	c, err := b.Container(ctx)
	if err != nil {
		return err
	}
	box := c.Config.Box
	label, err := json.Marshal(exported{c.Config.Image, box.Description, filepath.Base(box.Runtime()), box.Allow, box.Provisioned})
	if err != nil {
		return err
	}
	return b.engine.Export(ctx, c.ID, exportLabel, string(label), w)
}

var errNoBox = errors.New("that is not a box that this yoq can read; make one with `yoq box export`")

// Import makes the box from an archive, which is trusted no more than a Yolofile. What asked sets overrides both.
func (b *Box) Import(ctx context.Context, r io.Reader, asked Settings) (c engine.Container, _ error) {
	held, err := b.lock()
	if err != nil {
		return c, err
	}
	defer held.Close()
	if _, err := b.Container(ctx); !errors.Is(err, state.ErrNotFound) {
		return c, cmp.Or(err, fmt.Errorf("box %s exists; remove it with `yoq box rm`, or choose another name with -n", b.Name))
	} else if err := checkDir(b.dir); err != nil {
		return c, err
	}
	file, err := readYolofile(b.dir, b.board.Warn)
	if err != nil {
		return c, err
	}
	lease, err := b.engine.Lease()
	if err != nil {
		return c, err
	}
	defer lease.Close()
	progress := console.NewProgress(b.board.Quiet)
	loaded, err := lease.Load(ctx, r, progress.Options("")) // No name in it is taken over.
	progress.Close()
	if err != nil || len(loaded) != 1 {
		return c, cmp.Or(err, errNoBox)
	}
	img, err := lease.Image(loaded[0].Digest)
	if err != nil {
		return c, err
	}
	var from exported
	if json.Unmarshal([]byte(img.Config.Config.Labels[exportLabel]), &from) != nil {
		return c, errNoBox
	}
	carried, err := b.carried(from, asked)
	if err != nil {
		return c, err
	}
	return b.create(ctx, asked.or(carried), file, from.Provisioned, img.Digest)
}

func (b *Box) carried(from exported, asked Settings) (s Settings, err error) {
	if s.Image, err = ParseImage(from.Image); err != nil {
		return s, errNoBox
	}
	s.Description = from.Description
	if asked.Backend == "" {
		s.Backend = trustedBackend(from.Backend, b.board.Warn)
	}
	// Dropped, the list would open the internet; and taken, it could open this host.
	if len(from.Allow) > 0 && asked.Allow == nil {
		allowed, err := ParseAllow(strings.Join(from.Allow, ","))
		if err != nil {
			return s, errNoBox
		}
		return s, fmt.Errorf("that box had an allow-list; confirm it with --allow '%s', or give another", strings.Join(allowed, ","))
	}
	return s, nil
}
