package atomicfile

import (
	"context"
	"errors"
	"io"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

func TestOutputStopsWaitingForAReader(t *testing.T) {
	pipe := filepath.Join(t.TempDir(), "pipe")
	if err := unix.Mkfifo(pipe, 0o600); err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	err := Output(ctx, pipe, func(w io.Writer) error {
		cancel()
		_, err := io.WriteString(w, "unread")
		return err
	})
	if !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestOutputReportsTheLastWrite(t *testing.T) {
	full := filepath.Join(t.TempDir(), "full")
	if err := unix.Symlink("/dev/full", full); err != nil {
		t.Fatal(err)
	}
	err := Output(t.Context(), full, func(w io.Writer) error {
		_, err := io.WriteString(w, "lost")
		return err
	})
	if !errors.Is(err, unix.ENOSPC) {
		t.Errorf("got %v", err)
	}
}
