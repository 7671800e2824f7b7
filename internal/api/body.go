package api

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"os"
	"strings"
	"unicode/utf8"

	"yoq/internal/textfile"
)

// maxDocumentBytes bounds what is held of a body, since decoding takes several times as much.
// The largest secret fits, even if each byte is escaped.
const maxDocumentBytes = 8 << 20

var errDocumentTooLarge = failure{
	status: http.StatusRequestEntityTooLarge,
	cause:  errors.New("the JSON is over the limit of 8 MiB, not counting its layout; put large data in a volume or an image"),
}

// readAtMost returns up to one byte more than limit, which shows that the body is longer.
func readAtMost(r *http.Request, limit int64) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r.Body, limit+1))
	return data, unreadable(err)
}

// unreadable explains why a body could not be read. It passes nil on.
func unreadable(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.As(err, new(*http.MaxBytesError)):
		return errBodyTooLarge
	case errors.Is(err, os.ErrDeadlineExceeded):
		return failf(http.StatusRequestTimeout, "the body came too slowly; send it at once")
	}
	return failf(http.StatusBadRequest, "read the body: %w", err)
}

// readJSON returns a body as plain UTF-8. Only one that would not fit loses its
// layout, so the offsets in errors about any other are the client's own.
func readJSON(r *http.Request) ([]byte, error) {
	data, err := readAtMost(r, maxDocumentBytes)
	if err == nil && len(data) > maxDocumentBytes {
		data, err = compact(io.MultiReader(bytes.NewReader(data), r.Body))
	}
	if err != nil {
		return nil, err
	}
	text := textfile.Decode(data)
	if !utf8.ValidString(text) { // The decoder would change it without a word.
		return nil, failf(http.StatusBadRequest, "the body is not UTF-8; convert it")
	}
	return []byte(strings.TrimSpace(text)), nil
}

// compact is [json.Compact] for a stream, and checks no syntax. It keeps one
// blank between two words, lest "1 2" pass for a number.
func compact(body io.Reader) ([]byte, error) {
	const punctuation = `{}[]:,"`
	var kept []byte
	var quoted, escaped, parted bool
	for in := bufio.NewReader(body); len(kept) <= maxDocumentBytes; {
		c, err := in.ReadByte()
		switch {
		case errors.Is(err, io.EOF):
			return kept, nil
		case err != nil:
			return nil, unreadable(err)
		case escaped:
			escaped = false
		case quoted:
			quoted, escaped = c != '"', c == '\\'
		case c == ' ' || c == '\t' || c == '\r' || c == '\n':
			parted = len(kept) > 0
			continue
		default:
			if parted && strings.IndexByte(punctuation, c) < 0 && strings.IndexByte(punctuation, kept[len(kept)-1]) < 0 {
				kept = append(kept, ' ')
			}
			quoted, parted = c == '"', false
		}
		kept = append(kept, c)
	}
	return nil, errDocumentTooLarge
}

// decode reads a JSON object. No body is an empty one.
func decode[T any](r *http.Request) (document T, err error) {
	data, err := readJSON(r)
	if err != nil || len(data) == 0 {
		return document, err
	}
	err = json.Unmarshal(data, &document)
	// The library's own messages quote the input, which may be a secret.
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		return document, failf(http.StatusBadRequest, "the body is not JSON from byte %d on; send one object in UTF-8", syntax.Offset)
	} else if mistyped, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		kind, _, _ := strings.Cut(mistyped.Value, " ")
		return document, failf(http.StatusBadRequest, "%s cannot be this %s; GET /openapi.yaml has the types", cmp.Or(mistyped.Field, "the body"), kind)
	}
	return document, invalid(err)
}
