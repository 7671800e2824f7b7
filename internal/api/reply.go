package api

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strconv"
	"strings"
	"unicode/utf8"

	"golang.org/x/sys/unix"

	"yoq/internal/app"
	"yoq/internal/cluster"
	"yoq/internal/cluster/wire"
	"yoq/internal/state"
	"yoq/internal/textfile"
)

// A failure is an error that says how it is to be answered.
type failure struct {
	status      int
	cause       error
	name, value string // a header
}

func (f failure) Error() string { return f.cause.Error() }
func (f failure) Unwrap() error { return f.cause }

func (f failure) with(name, value string) failure {
	f.name, f.value = name, value
	return f
}

func failf(status int, format string, args ...any) failure {
	return failure{status: status, cause: fmt.Errorf(format, args...)}
}

// invalid blames the request for an error, unless its kind says more or the
// disk is at fault. Most of the engine's refusals have no kind. It passes nil on.
func invalid(err error) error {
	if err == nil || statusOf(err) != http.StatusInternalServerError || state.Broken(err) || errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EIO) {
		return err
	}
	return failure{status: http.StatusBadRequest, cause: err}
}

func statusOf(err error) int {
	f, stated := errors.AsType[failure](err)
	switch {
	case stated:
		return f.status
	case errors.Is(err, state.ErrNotFound):
		return http.StatusNotFound
	case errors.Is(err, app.ErrBusy):
		return http.StatusConflict
	case errors.Is(err, cluster.ErrImpostor):
		return http.StatusForbidden
	case errors.Is(err, state.ErrInUse), errors.As(err, new(cluster.NotLeaderError)):
		return http.StatusBadRequest
	case errors.Is(err, context.Canceled):
		return http.StatusServiceUnavailable
	}
	return http.StatusInternalServerError
}

// refuse answers with an error.
func refuse(w http.ResponseWriter, err error) {
	if f, ok := errors.AsType[failure](err); ok && f.name != "" {
		w.Header().Set(f.name, f.value)
	}
	elsewhere, _ := errors.AsType[cluster.NotLeaderError](err)
	_ = writeJSON(w, statusOf(err), wire.Refusal{Message: err.Error(), Leader: elsewhere.Leader})
}

// reply answers 200 with a JSON document.
func reply[T any](w http.ResponseWriter, document T) error {
	return writeJSON(w, http.StatusOK, document)
}

// replyList is reply for an array, which is never null.
func replyList[T any](w http.ResponseWriter, items []T) error {
	return reply(w, append([]T{}, items...))
}

// replyStatus answers {"status": word} if there is no error.
func replyStatus(w http.ResponseWriter, word string, err error) error {
	if err != nil {
		return err
	}
	return reply(w, map[string]string{"status": word})
}

// writeJSON does not count a client that has left as a failure: the work is done.
func writeJSON[T any](w http.ResponseWriter, status int, document T) error {
	var text bytes.Buffer
	if err := json.NewEncoder(&text).Encode(document); err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Content-Length", strconv.Itoa(text.Len()))
	w.WriteHeader(status)
	_, _ = text.WriteTo(w)
	return nil
}

// readBody returns a body that is within the route's limits, as plain UTF-8.
func readBody(r *http.Request) ([]byte, error) {
	data, err := io.ReadAll(r.Body)
	if _, large := errors.AsType[*http.MaxBytesError](err); large {
		return nil, errBodyTooLarge
	} else if errors.Is(err, os.ErrDeadlineExceeded) {
		return nil, failf(http.StatusRequestTimeout, "the body came too slowly; send it at once")
	} else if err != nil {
		return nil, failf(http.StatusBadRequest, "read the body: %w", err)
	}
	text := textfile.Decode(data)
	if !utf8.ValidString(text) { // The decoder would change it without a word.
		return nil, failf(http.StatusBadRequest, "the body is not UTF-8; convert it")
	}
	return []byte(strings.TrimSpace(text)), nil
}

// decode reads a JSON object. No body is an empty one.
func decode[T any](r *http.Request) (document T, err error) {
	data, err := readBody(r)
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

// queryCount reads a parameter that is a whole number above 0.
func queryCount(r *http.Request, name string, otherwise int) (int, error) {
	text := r.URL.Query().Get(name)
	if text == "" {
		return otherwise, nil
	}
	n, err := strconv.Atoi(text)
	if err != nil || n < 1 {
		return 0, failf(http.StatusBadRequest, "%s is %q; give a whole number above 0", name, clip(text))
	}
	return n, nil
}

// queryBool reads a parameter that is false unless it is given.
func queryBool(r *http.Request, name string) (bool, error) {
	query := r.URL.Query()
	value, err := strconv.ParseBool(query.Get(name))
	if err != nil && query.Has(name) {
		return false, failf(http.StatusBadRequest, "%s is %q; give true or false", name, clip(query.Get(name)))
	}
	return value, nil
}

// clip bounds a client's text, for a log or a message.
func clip(text string) string {
	const most = 256
	if len(text) > most {
		text = text[:most] + "…"
	}
	return strings.ToValidUTF8(text, "\ufffd")
}
