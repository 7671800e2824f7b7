package s3

import (
	"cmp"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"yoq/internal/sigv4"
)

const (
	maxSkew     = 15 * time.Minute
	maxLifetime = 7 * 24 * time.Hour
)

// A claim is what a request says about its signature.
type claim struct {
	keyID     string
	scope     string // DAY/REGION/s3/aws4_request
	headers   []string
	signature string
	time      time.Time
	payload   string        // the body's digest, or a word in its place
	lifetime  time.Duration // of a presigned URL; else 0
}

func claimOf(r *http.Request, query url.Values) (claim, error) {
	header, presigned := r.Header.Get("Authorization"), query.Has("X-Amz-Algorithm")
	switch {
	case header != "" && presigned:
		return claim{}, invalidArgument.errorf("the request is signed in a header and in its query; use one")
	case presigned:
		return presignedClaim(query)
	case header == "":
		return claim{}, accessDenied.errorf("the request has no version 4 signature; sign it with the keys that `yoq s3 credentials` prints")
	}
	c, err := parseAuthorization(header)
	if err != nil {
		return c, err
	}
	if c.payload = r.Header.Get(contentSHA256); c.payload == "" {
		return c, invalidRequest.errorf("x-amz-content-sha256 is missing; give the body's SHA-256 in hex, or %s", unsignedPayload)
	}
	stamp := r.Header.Get("X-Amz-Date")
	if date, err := http.ParseTime(r.Header.Get("Date")); stamp == "" && err == nil {
		stamp = date.UTC().Format(sigv4.TimeLayout)
	}
	return c, c.setTime(stamp, malformedHeader)
}

func parseAuthorization(header string) (c claim, err error) {
	list, ok := strings.CutPrefix(header, sigv4.Algorithm+" ")
	if !ok {
		return c, malformedHeader.errorf("only %s is accepted here; set the client to signature version 4", sigv4.Algorithm)
	}
	fields := map[string]string{}
	for field := range strings.SplitSeq(list, ",") {
		name, value, _ := strings.Cut(strings.TrimSpace(field), "=")
		if _, twice := fields[name]; twice || len(fields) == 3 {
			return c, malformedHeader.errorf("Authorization must have Credential, SignedHeaders and Signature, once each")
		}
		fields[name] = value
	}
	return newClaim(fields["Credential"], fields["SignedHeaders"], fields["Signature"], malformedHeader)
}

func presignedClaim(query url.Values) (claim, error) {
	if query.Get("X-Amz-Algorithm") != sigv4.Algorithm {
		return claim{}, malformedQuery.errorf("X-Amz-Algorithm must be %s", sigv4.Algorithm)
	}
	c, err := newClaim(query.Get("X-Amz-Credential"), query.Get("X-Amz-SignedHeaders"), query.Get("X-Amz-Signature"), malformedQuery)
	if err != nil {
		return c, err
	}
	seconds, err := strconv.ParseUint(query.Get("X-Amz-Expires"), 10, 31)
	c.lifetime = time.Duration(seconds) * time.Second
	if err != nil || c.lifetime == 0 || c.lifetime > maxLifetime {
		return c, malformedQuery.errorf("X-Amz-Expires must be from 1 to 604800 seconds")
	}
	c.payload = cmp.Or(query.Get(contentSHA256), unsignedPayload)
	return c, c.setTime(query.Get("X-Amz-Date"), malformedQuery)
}

func newClaim(credential, headers, signature string, malformed code) (claim, error) {
	c := claim{headers: strings.Split(headers, ";"), signature: signature}
	c.keyID, c.scope, _ = strings.Cut(credential, "/")
	switch scope := strings.Split(c.scope, "/"); {
	case len(scope) != 4 || scope[2] != "s3" || scope[3] != "aws4_request":
		return c, malformed.errorf("the credential must be KEY/DAY/REGION/s3/aws4_request")
	case !slices.Contains(c.headers, "host") || !slices.IsSorted(c.headers) || len(slices.Compact(slices.Clone(c.headers))) < len(c.headers):
		return c, malformed.errorf("the signed headers must be in order, once each, and include host")
	case len(signature) != 64:
		return c, malformed.errorf("the signature must be 64 hex digits")
	}
	return c, nil
}

func (c *claim) setTime(stamp string, malformed code) (err error) {
	if c.time, err = time.Parse(sigv4.TimeLayout, stamp); err != nil || !strings.HasPrefix(c.scope, stamp[:8]+"/") {
		return malformed.errorf("X-Amz-Date must look like %s, and be on the credential's day", sigv4.TimeLayout)
	}
	return nil
}

func (c claim) checkTime(now time.Time) error {
	switch age := now.Sub(c.time); {
	case age < -maxSkew || c.lifetime == 0 && age > maxSkew:
		return timeTooSkewed.errorf("the request was signed at %s, and it is %s here; set the clocks to within 15 minutes",
			c.time.Format(time.RFC3339), now.UTC().Format(time.RFC3339))
	case c.lifetime > 0 && age > c.lifetime:
		return accessDenied.errorf("the URL expired at %s; sign a new one", c.time.Add(c.lifetime).Format(time.RFC3339))
	}
	return nil
}
