package api

import (
	"errors"
	"io/fs"
	"net/http"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"yoq/internal/cluster/depot"
)

func blobOf(r *http.Request) (v1.Hash, error) {
	blob, err := v1.NewHash(r.PathValue("digest"))
	if err != nil || blob.Algorithm != "sha256" {
		return blob, failf(http.StatusBadRequest, "%q is not a digest; write sha256: and 64 hex digits", clip(r.PathValue("digest")))
	}
	return blob, nil
}

// getBlob looks to the other servers, unless it is they who ask, or a client that has the blob itself.
func (s *Server) getBlob(w http.ResponseWriter, r *http.Request) error {
	blob, err := blobOf(r)
	if err != nil {
		return err
	}
	f, err := s.cluster.Depot.Open(blob)
	if errors.Is(err, fs.ErrNotExist) && r.Method == http.MethodGet && !r.URL.Query().Has("local") {
		f, err = s.cluster.Blob(r.Context(), blob)
	}
	if errors.Is(err, fs.ErrNotExist) {
		callOf(r).quiet = true
		return failf(http.StatusNotFound, "no server that is up has blob %.12s; run `yoq up --server` again", blob.Hex)
	} else if err != nil {
		return err
	}
	defer f.Close()
	w.Header().Set("Content-Type", "application/octet-stream")
	http.ServeContent(w, r, "", time.Time{}, f)
	return nil
}

func (s *Server) putBlob(w http.ResponseWriter, r *http.Request) error {
	blob, err := blobOf(r)
	if err != nil {
		return err
	} else if r.ContentLength > depot.MaxBlob {
		return failf(http.StatusRequestEntityTooLarge, "the blob is over the limit of 64 GiB; split the layer")
	}
	return replyStatus(w, "ok", invalid(s.cluster.Depot.Put(blob, r.Body)))
}
