package agent

import (
	"context"
	"crypto/subtle"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"time"

	"yoq/internal/cluster/wire"
	"yoq/internal/engine"
	"yoq/internal/state"
	"yoq/internal/training"
	"yoq/runtime"
)

// serveAPI answers the leader's questions about what is not worth a report. It changes nothing but for removing old checkpoints.
func (a *Agent) serveAPI(ctx context.Context) error {
	listener, err := tls.Listen("tcp", fmt.Sprint(":", a.Registration.AgentAPIPort), a.Keys.Member().Config())
	if err != nil {
		return fmt.Errorf("%w; choose another port with --agent-port", err)
	}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /info", answer(a.info))
	mux.HandleFunc("GET /samples", answer(a.samples))
	mux.HandleFunc("GET /metrics", answer(func(r *http.Request) (engine.Metrics, error) { return a.Engine.Metrics(r.FormValue("service")) }))
	mux.HandleFunc("GET /listening/{id}", answer(func(r *http.Request) (map[uint16]bool, error) {
		c, err := a.Engine.Container(r.Context(), r.PathValue("id"))
		return c.Listening(), err
	}))
	mux.HandleFunc("POST /survey/{id}", answer(a.survey))
	mux.HandleFunc("GET /logs/{id}", a.logs)
	password := []byte("Bearer " + wire.Password(a.file.Key))
	server := &http.Server{
		ReadHeaderTimeout: 10 * time.Second, IdleTimeout: 2 * time.Minute, ErrorLog: slog.NewLogLogger(a.Log.Handler(), slog.LevelDebug),
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if subtle.ConstantTimeCompare([]byte(r.Header.Get("Authorization")), password) != 1 {
				refuse(w, http.StatusUnauthorized, "only the cluster's servers may ask a node")
				return
			}
			mux.ServeHTTP(w, r)
		}),
	}
	context.AfterFunc(ctx, func() { _ = server.Close() })
	a.workers.Go(func() { _ = server.Serve(listener) })
	return nil
}

func refuse(w http.ResponseWriter, status int, message string) {
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(wire.Refusal{Message: message})
}

func answer[T any](get func(*http.Request) (T, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		switch document, err := get(r); {
		case errors.Is(err, state.ErrNotFound):
			refuse(w, http.StatusNotFound, err.Error())
		case err != nil:
			refuse(w, http.StatusInternalServerError, err.Error())
		default:
			_ = json.NewEncoder(w).Encode(document) // The leader may have gone.
		}
	}
}

func (a *Agent) info(*http.Request) (wire.NodeInfo, error) {
	info := wire.NodeInfo{Agent: a.id, Version: a.Registration.Version, Protocol: wire.Protocol}
	if status := a.Engine.NetworkStatus(); status != nil {
		info.Overlay = status.Overlay
	}
	maps, err := a.Engine.Occupancy()
	for _, m := range maps {
		if share := 100 * float64(m.Used) / float64(m.Max); share >= info.Fullness {
			info.FullestMap, info.Fullness = m.Name, share
		}
	}
	if group := a.gossip.Load(); group != nil {
		info.Unreached = group.Missing()
		slices.Sort(info.Unreached)
	}
	info.UnixMS = time.Now().UnixMilli()
	return info, err
}

func (a *Agent) samples(r *http.Request) (map[string]engine.Sample, error) {
	interval, _ := time.ParseDuration(r.FormValue("interval")) // None is good too.
	containers, err := placed(r.Context(), a.Engine)
	if err != nil {
		return nil, err
	}
	samples, err := a.host.Measure(r.Context(), containers, interval)
	byID := map[string]engine.Sample{}
	for _, s := range samples {
		byID[s.ID] = s
	}
	return byID, err
}

func (a *Agent) survey(r *http.Request) (training.Findings, error) {
	var asked training.Survey
	c, err := a.Engine.Container(r.Context(), r.PathValue("id"))
	if err := errors.Join(err, json.NewDecoder(r.Body).Decode(&asked)); err != nil {
		return training.Findings{}, err
	}
	return a.host.SurveyFiles(r.Context(), c, asked)
}

func (a *Agent) logs(w http.ResponseWriter, r *http.Request) {
	var options engine.LogOptions
	if err := json.Unmarshal([]byte(r.FormValue("options")), &options); err != nil {
		refuse(w, http.StatusBadRequest, err.Error())
		return
	}
	out, control := json.NewEncoder(w), http.NewResponseController(w)
	err := a.Engine.Logs(r.Context(), r.PathValue("id"), options, func(record runtime.Record) error {
		if err := out.Encode(record); err != nil || !options.Across {
			return err
		}
		return control.Flush()
	})
	if errors.Is(err, state.ErrNotFound) {
		refuse(w, http.StatusNotFound, err.Error())
	} else if err != nil {
		panic(http.ErrAbortHandler) // Half a log must not pass for a whole one.
	}
}
