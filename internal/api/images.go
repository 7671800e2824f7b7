package api

import (
	"net/http"

	"yoq/internal/engine"
	"yoq/internal/view"
)

type imageJSON struct {
	ID         string `json:"id"`
	Repository string `json:"repository"`
	Tag        string `json:"tag"`
	Size       int64  `json:"size"`
	Created    int64  `json:"created_at"`
}

func (s *Server) listImages(w http.ResponseWriter, r *http.Request) error {
	images, err := s.engine.Images(r.Context())
	if err != nil {
		return err
	}
	return replyList(w, view.Map(images, func(named engine.NamedImage) imageJSON {
		v := view.NewImage(named)
		return imageJSON{v.ID, v.Repository, v.Tag, v.SizeBytes, v.CreatedAt}
	}))
}

func (s *Server) removeImage(w http.ResponseWriter, r *http.Request) error {
	if _, err := s.engine.Untag(r.Context(), r.PathValue("id"), false); err != nil {
		return invalid(err)
	}
	_, err := s.engine.Collect(r.Context())
	return replyStatus(w, "removed", err)
}
