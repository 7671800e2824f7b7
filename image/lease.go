package image

import (
	"context"
	"fmt"
	"slices"
	"strconv"

	"yoq/image/internal/bytelock"
)

// The store's locks are bytes of one file. They are taken in this order:
//
//   - A pin, shared, keeps content from Collect. Nobody takes one exclusively,
//     so it never waits.
//   - A claim, exclusive, is the right to fetch or unpack a blob. A writer takes
//     all it needs at once, in ascending order.
//   - The gate is held by Collect while it chooses what goes. Whoever has just
//     pinned something passes through it before looking at the disk.
//
// The lock on a writer's scratch space is only ever tried, not waited for.
const gate bytelock.Key = 0

type lockKind int64

const (
	pinLock lockKind = iota + 1
	claimLock
	scratchLock
)

// key places a lock by the first 60 bits of a hex name. A collision would cost
// no more than a needless wait, or garbage that stays a little longer.
func (kind lockKind) key(name string) bytelock.Key {
	n, _ := strconv.ParseUint(name[:min(len(name), 15)], 16, 60)
	return bytelock.Key(int64(kind)<<60 | int64(n))
}

func (s *Store) openLocks() (*bytelock.File, error) { return bytelock.Open(s.dir + "/" + lockFile) }

// A Lease keeps all that is read or written through it safe from
// [Store.Collect], until it is closed or its process dies. It is safe for
// concurrent use.
type Lease struct {
	store *Store
	locks *bytelock.File
}

// Lease starts a lease. It writes nothing to disk.
func (s *Store) Lease() (*Lease, error) {
	locks, err := s.openLocks()
	if err != nil {
		return nil, fmt.Errorf("lease images: %w", err)
	}
	return &Lease{store: s, locks: locks}, nil
}

// Close ends the lease.
func (l *Lease) Close() error { return l.locks.Close() }

// Image is [Store.Image], and keeps the image for as long as the lease.
func (l *Lease) Image(d Digest) (*Image, error) {
	if err := l.pin(d); err != nil {
		return nil, err
	}
	return l.store.Image(d)
}

// pin protects content, whether or not it exists yet. A pinned image protects
// all that it needs.
func (l *Lease) pin(digests ...Digest) error {
	for _, d := range digests {
		if err := l.locks.Share(pinLock.key(d.Hex)); err != nil {
			return err
		}
	}
	// A Collect that began earlier may have missed these pins. Wait it out.
	if err := l.locks.Share(gate); err != nil {
		return err
	}
	return l.locks.Unlock(gate)
}

// claim waits until nobody else is writing any of the given content. Closing
// the result lets them go on, to find it in the store.
func (s *Store) claim(ctx context.Context, digests []Digest) (*bytelock.File, error) {
	keys := make([]bytelock.Key, len(digests))
	for i, d := range digests {
		keys[i] = claimLock.key(d.Hex)
	}
	slices.Sort(keys)

	claims, err := s.openLocks()
	if err != nil {
		return nil, err
	}
	for _, key := range keys {
		if err := claims.Lock(ctx, key); err != nil {
			_ = claims.Close()
			return nil, err
		}
	}
	return claims, nil
}

// manifest reads the manifest of a stored image, and keeps the image.
func (l *Lease) manifest(d Digest) (*manifest, error) {
	if _, err := l.Image(d); err != nil {
		return nil, err
	}
	return fetchManifest(d, l.store.readBlob)
}
