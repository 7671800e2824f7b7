package bytelock

import (
	"context"
	"errors"
	"testing"
	"time"
)

func TestAbandonedWaitKeepsNothing(t *testing.T) {
	path := t.TempDir() + "/lock"
	open := func() *File {
		f, err := Open(path)
		if err != nil {
			t.Fatal(err)
		}
		return f
	}
	holder, waiter, next := open(), open(), open()
	if err := holder.Share(1 << 62); err != nil {
		t.Fatal(err)
	}
	for key, want := range map[Key]bool{1 << 62: true, 1<<62 + 1: false} {
		if held, err := next.Held(key); err != nil || held != want {
			t.Errorf("Held(%d) = %v, %v", key, held, err)
		}
	}

	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	if err := waiter.Lock(ctx, 1<<62); !errors.Is(err, context.DeadlineExceeded) {
		t.Fatalf("Lock of a held key: %v", err)
	}
	if err := errors.Join(waiter.Close(), holder.Close(), next.Lock(t.Context(), 1<<62), next.Close()); err != nil {
		t.Error(err)
	}
}
