package api

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"yoq/internal/app"
	"yoq/internal/cluster"
	"yoq/internal/cluster/wire"
	"yoq/internal/observe"
	"yoq/internal/state"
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
	case errors.Is(err, app.ErrBusy), errors.As(err, new(cluster.TwinError)):
		return http.StatusConflict
	case errors.Is(err, cluster.ErrImpostor):
		return http.StatusForbidden
	case errors.Is(err, state.ErrInUse), errors.As(err, new(cluster.NotLeaderError)), errors.As(err, new(observe.AmbiguousError)):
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

// replyResult is reply if there is no error.
func replyResult[T any](w http.ResponseWriter, document T, err error) error {
	if err != nil {
		return err
	}
	return reply(w, document)
}

// replyList is reply for an array, which is never null.
func replyList[T any](w http.ResponseWriter, items []T) error {
	return reply(w, append([]T{}, items...))
}

// replyStatus answers {"status": word} if there is no error.
func replyStatus(w http.ResponseWriter, word string, err error) error {
	return replyResult(w, map[string]string{"status": word}, err)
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

// clip bounds a client's text, for a log or a message.
func clip(text string) string {
	const most = 256
	if len(text) > most {
		text = text[:most] + "…"
	}
	return strings.ToValidUTF8(text, "\ufffd")
}
