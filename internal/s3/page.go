package s3

import (
	"iter"
	"strings"
	"unicode/utf8"
)

// A window picks one page of a bucket's keys.
type window struct {
	bucket, prefix, delimiter string
	after                     string // keys and common prefixes up to this one are left out
	limit                     int
}

func (w window) check() error {
	if !utf8.ValidString(w.prefix) || !utf8.ValidString(w.delimiter) {
		return invalidArgument.errorf("the prefix and the delimiter must be UTF-8")
	}
	return nil
}

// beyond sorts after every key that has a prefix, and before all later ones: no UTF-8 has this byte.
func beyond(prefix string) string { return prefix + "\xff" }

// successor is the first string after key.
func successor(key string) string { return key + "\x00" }

// group returns the common prefix that stands for a key, if one does.
func (w window) group(key string) (string, bool) {
	at := strings.Index(key[len(w.prefix):], w.delimiter)
	if w.delimiter == "" || at < 0 {
		return "", false
	}
	return key[:len(w.prefix)+at+len(w.delimiter)], true
}

type page[T any] struct {
	items     []T
	prefixes  []string
	last      string // the greatest key or prefix
	truncated bool
}

func (p page[T]) size() int { return len(p.items) + len(p.prefixes) }

// fill makes a page from scan, which yields the items with keys in [from, to), in order.
// It seeks past each common prefix, so the work is that of the page whatever lies beneath.
func fill[T any](w window, from string, keyOf func(T) string, scan func(from, to string) iter.Seq2[T, error]) (p page[T], err error) {
	from = max(from, w.prefix)
	for seek := w.limit > 0; seek; {
		seek = false
		for item, err := range scan(from, beyond(w.prefix)) {
			if err != nil {
				return p, err
			}
			prefix, grouped := w.group(keyOf(item))
			switch {
			case grouped && prefix <= w.after:
			case p.size() == w.limit:
				p.truncated = true
				return p, nil
			case grouped:
				p.prefixes, p.last = append(p.prefixes, prefix), prefix
			default:
				p.items, p.last = append(p.items, item), keyOf(item)
			}
			if grouped {
				from, seek = beyond(prefix), true
				break
			}
		}
	}
	return p, nil
}
