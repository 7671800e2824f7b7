package api

import (
	"net/http"
	"time"

	"yoq/internal/s3"
)

// keyHolder is the name in the logs of whoever signs with the S3 credentials. No stored token can have it.
const keyHolder = "s3 credentials"

func (s *Server) serveS3(w http.ResponseWriter, r *http.Request) error {
	return noteOutcome(callOf(r), s.objects.ServeAdmitted(w, r, r.PathValue("bucket"), r.PathValue("key")))
}

// serveSigned is [Server.ServeHTTP] for the port that has S3 at its root.
func (s *Server) serveSigned(w http.ResponseWriter, r *http.Request) {
	s.answer(w, r, func(w *response, r *http.Request, c *call) error {
		c.route = route{stream: true}
		s.limitBody(w, r, c.route)
		signer, err := s.objects.Authenticate(r)
		if err == nil {
			c.caller.name = keyHolder
			return noteOutcome(c, s.objects.ServeSigned(w, r, signer))
		}
		if !s.strangers.allow(r.RemoteAddr, time.Now()) {
			err, c.quiet = s3.ErrSlowDown, true
		}
		c.told = err
		s3.Refuse(w, err)
		return nil
	})
}

// noteOutcome leaves objects out of the audit log, where one upload of a tree would push out all else.
func noteOutcome(c *call, o s3.Outcome) error {
	c.target, c.told = o.Target, o.Err
	c.changes = o.Action != ""
	if o.OfBucket {
		c.route.audit = o.Action
	}
	if o.Cut {
		return o.Err
	}
	return nil
}
