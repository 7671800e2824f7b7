// Package s3 stores objects in a directory, and serves them by Amazon's S3 protocol.
//
// A key is a value in an index and never part of a path, so none can reach
// outside its bucket. Bodies are streamed. A write is on disk before it is
// acknowledged, and a kill at any point leaves the old object or the new.
//
// The caller owns the listener, its time limits and the logs.
package s3

import (
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
)

// A Gateway serves the objects of one state directory.
type Gateway struct {
	dir string
	log *slog.Logger

	mu    sync.Mutex
	store *store // nil until it is needed
}

func dirIn(home string) string { return filepath.Join(home, "s3") }

// New touches nothing, so that a host that has no use for S3 pays nothing for it.
func New(home string, log *slog.Logger) *Gateway { return &Gateway{dir: dirIn(home), log: log} }

// Used reports whether there is a store, which may need cleaning up.
func (g *Gateway) Used() bool {
	_, err := os.Stat(filepath.Join(g.dir, indexFile))
	return err == nil
}

// Open claims the store for this process, and starts to reclaim what is no
// longer needed. The first request does so otherwise.
func (g *Gateway) Open() error {
	_, err := g.open()
	return err
}

func (g *Gateway) open() (*store, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.store == nil {
		s, err := openStore(g.dir, g.log)
		if err != nil {
			return nil, fmt.Errorf("open the S3 store: %w", err)
		}
		g.store = s
	}
	return g.store, nil
}

// Close gives the store up. No request may be under way.
func (g *Gateway) Close() error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.store == nil {
		return nil
	}
	s := g.store
	g.store = nil
	return s.close()
}

// An Outcome tells what became of a request, which has been answered.
type Outcome struct {
	Action, Target string // for the logs; a read has no action
	OfBucket       bool   // It was to create or delete one.
	Err            error
	// Cut means that Err came after the answer had begun. The caller must break the connection.
	Cut bool
}

// ServeAdmitted answers a request that the API has let in with a bearer token.
func (g *Gateway) ServeAdmitted(w http.ResponseWriter, r *http.Request, bucket, key string) Outcome {
	return g.serve(&request{Request: r, w: w, name: name{bucket, key}, bearer: true})
}

// ServeSigned answers a request that [Gateway.Authenticate] has accepted.
func (g *Gateway) ServeSigned(w http.ResponseWriter, r *http.Request, signer *Signer) Outcome {
	bucket, key, _ := strings.Cut(strings.TrimPrefix(r.URL.Path, "/"), "/")
	return g.serve(&request{Request: r, w: w, name: name{bucket, key}, signer: signer})
}

func (g *Gateway) serve(r *request) Outcome {
	// An object is anyone's HTML, and the dashboard has the API's origin.
	r.w.Header().Set("Content-Security-Policy", "sandbox; default-src 'none'")
	r.w.Header().Set("X-Content-Type-Options", "nosniff")

	// net/http says this only if there is a body. Without it, botocore misreads its next answer and stalls for a minute.
	if r.ContentLength == 0 && strings.EqualFold(r.Header.Get("Expect"), "100-continue") {
		r.w.WriteHeader(http.StatusContinue)
	}

	op, err := r.prepare()
	if err == nil {
		r.store, err = g.open()
	}
	if err == nil {
		err = op.handle(r)
	}
	if err != nil && !r.begun {
		Refuse(r.w, err)
	}
	return Outcome{
		Action: op.audit, Target: r.String() + r.detail,
		OfBucket: op.level == onBucket && (op.method == http.MethodPut || op.method == http.MethodDelete),
		Err:      errors.Join(err, r.partial), Cut: err != nil && r.begun,
	}
}
