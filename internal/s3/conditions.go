package s3

import (
	"net/http"
	"strings"
	"time"
)

// conditions are the If- headers of a request.
type conditions struct{ match, noneMatch, modifiedSince, unmodifiedSince string }

// conditionsOf takes a prefix, as the conditions on the source of a copy have one.
func conditionsOf(header http.Header, prefix string) conditions {
	list := func(field string) string { return strings.Join(header.Values(prefix+field), ",") }
	return conditions{list("If-Match"), list("If-None-Match"), list("If-Modified-Since"), list("If-Unmodified-Since")}
}

var errChanged error = failure{preconditionFailed, "the object is not as the request's conditions demand; read it again"}

// changed reports whether an object is no longer the one that the client means.
// A tag overrides a date, and a malformed date counts as none.
func (c conditions) changed(o object) bool {
	if c.match != "" {
		return !listsTag(c.match, o.etag, false)
	}
	since, err := http.ParseTime(c.unmodifiedSince)
	return err == nil && o.second().After(since)
}

// known reports whether the client has the object already.
func (c conditions) known(o object) bool {
	if c.noneMatch != "" {
		return listsTag(c.noneMatch, o.etag, true)
	}
	since, err := http.ParseTime(c.modifiedSince)
	return err == nil && !o.second().After(since)
}

// allowWrite decides whether what has a name may be replaced or deleted.
func (c conditions) allowWrite(q querier, n name) error {
	c.modifiedSince = "" // It is for reads alone.
	if c == (conditions{}) {
		return requireBucket(q, n.bucket)
	}
	old, err := findObject(q, n)
	switch {
	case noSuchKey.is(err) && c.match == "":
		return nil
	case err != nil:
		return err
	case c.changed(old) || c.known(old):
		return errChanged
	}
	return nil
}

// listsTag takes tags without their quotes too, as S3 does.
func listsTag(list, etag string, weak bool) bool {
	for tag := range strings.SplitSeq(list, ",") {
		tag = strings.TrimSpace(tag)
		if weak {
			tag = strings.TrimPrefix(tag, "W/")
		}
		if tag == "*" || strings.Trim(tag, `"`) == etag {
			return true
		}
	}
	return false
}

// second is the object's time as exactly as a header can tell it.
func (o object) second() time.Time { return o.modified.time().Truncate(time.Second) }

func (o object) lastModified() string { return o.second().Format(http.TimeFormat) }
