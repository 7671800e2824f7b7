package nftexpr

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

// Explain makes one line of err, which has one for each message of a batch.
// It names the kernel modules that op needs if one may be missing.
func Explain(op, modules string, err error) error {
	var errno unix.Errno
	switch {
	case err == nil:
		return nil
	case !errors.As(err, &errno):
		return fmt.Errorf("%s: %w", op, err)
	case errno == unix.ENOENT || errno == unix.EOPNOTSUPP || errno == unix.EPROTONOSUPPORT:
		return fmt.Errorf("%s: %w; load the %s kernel modules", op, errno, modules)
	}
	return fmt.Errorf("%s: %w", op, errno)
}
