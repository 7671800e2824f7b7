package api

import (
	"context"
	"net/http"

	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/state"
	"yoq/internal/view"
)

func (s *Server) listConfigs(w http.ResponseWriter, r *http.Request) error {
	latest, err := s.engine.DB().Configs(r.Context())
	return replyResult(w, view.Map(latest, view.NewConfig), err)
}

func (s *Server) configHistory(w http.ResponseWriter, r *http.Request) error {
	var versions []view.Config
	err := s.engine.DB().EachVersion(r.Context(), r.PathValue("name"), func(c state.Config) { versions = append(versions, view.NewConfig(c)) })
	return replyResult(w, versions, err)
}

func (s *Server) getConfig(w http.ResponseWriter, r *http.Request) error {
	ref, err := container.ParseConfigRef(r.PathValue("name"))
	if err != nil {
		return invalid(err)
	}
	c, err := s.engine.DB().Config(r.Context(), ref)
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/octet-stream")
	_, _ = w.Write(c.Content) // The client may have left.
	return nil
}

// setConfig answers once the apps that roll the config out have it.
func (s *Server) setConfig(w http.ResponseWriter, r *http.Request) error {
	content, err := readAtMost(r, engine.MaxConfigSize)
	if err != nil {
		return err
	} else if len(content) > engine.MaxConfigSize {
		return failf(http.StatusRequestEntityTooLarge, "the config is over the limit of 1 MiB; put it in a volume or the image")
	}
	ref, err := s.engine.SetConfig(r.Context(), r.PathValue("name"), content)
	if err == nil {
		err = s.rollOutConfig(s.life, ref)
	}
	return replyResult(w, ref, invalid(err))
}

func (s *Server) rollOutConfig(ctx context.Context, ref container.ConfigRef) error {
	behind, err := s.apps.Behind(ctx, ref)
	if err != nil {
		return err
	}
	for _, stale := range behind {
		if _, err := s.apps.RollOutConfig(ctx, stale, ref); err != nil {
			return err
		}
	}
	return nil
}

func (s *Server) removeConfig(w http.ResponseWriter, r *http.Request) error {
	_, err := s.engine.RemoveConfig(r.Context(), r.PathValue("name"))
	return replyStatus(w, "removed", invalid(err))
}
