package s3

import (
	"cmp"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io/fs"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"yoq/internal/sigv4"
)

// A Signer is the proven sender of a request.
type Signer struct {
	key          sigv4.Key // derived for the scope
	stamp, scope string
	seed         string // the request's signature, which that of the first chunk covers
}

// Authenticate checks a request's version 4 signature. It reads the credentials
// each time, so that new ones hold at once. Its errors are for [Refuse].
func (g *Gateway) Authenticate(r *http.Request) (*Signer, error) {
	keys, err := readCredentials(g.dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, invalidAccessKey.errorf("there are no keys yet; `yoq s3 credentials` makes them")
	} else if err != nil {
		g.log.Error("read the S3 credentials", "error", err)
		return nil, internalError.errorf("the server cannot read its keys; its log says why")
	}
	return keys.verify(r, time.Now())
}

func (keys Credentials) verify(r *http.Request, now time.Time) (*Signer, error) {
	query, err := parseQuery(r)
	if err != nil {
		return nil, err
	}
	c, err := claimOf(r, query)
	if err != nil {
		return nil, err
	}
	if !hmac.Equal([]byte(c.keyID), []byte(keys.AccessKeyID)) {
		return nil, invalidAccessKey.errorf("no such access key; use the one that `yoq s3 credentials` prints")
	}
	if err := c.checkTime(now); err != nil {
		return nil, err
	}
	for field := range r.Header {
		// Or whoever is given a URL to upload to could add x-amz-copy-source, and get at any object.
		if lower := strings.ToLower(field); strings.HasPrefix(lower, "x-amz-") && field != contentSHA256 && !slices.Contains(c.headers, lower) {
			return nil, accessDenied.errorf("the header %.80s is not signed; sign it, or leave it out", lower)
		}
	}
	s := keys.signer(c)
	// Not every client escapes the path that it signs as Amazon prescribes. Both forms name one object.
	for _, path := range []string{escapePath(r.URL.Path), r.URL.EscapedPath()} {
		if s.signed(c.signature, sigv4.Algorithm, hexSHA256(canonicalRequest(r, path, query, c))) {
			return s, nil
		}
	}
	return nil, signatureDoesNotMatch.errorf("the signature is not that of this request; check the secret key against `yoq s3 credentials`")
}

func (keys Credentials) signer(c claim) *Signer {
	return &Signer{key: sigv4.NewKey(keys.SecretAccessKey, c.scope), stamp: c.time.Format(sigv4.TimeLayout), scope: c.scope, seed: c.signature}
}

func (s *Signer) sign(kind string, lines ...string) string {
	return s.key.Sign(append([]string{kind, s.stamp, s.scope}, lines...)...)
}

// signed compares in constant time.
func (s *Signer) signed(signature, kind string, lines ...string) bool {
	return hmac.Equal([]byte(signature), []byte(s.sign(kind, lines...)))
}

func canonicalRequest(r *http.Request, path string, query url.Values, c claim) string {
	lines := []string{r.Method, cmp.Or(path, "/"), canonicalQuery(query)}
	for _, field := range c.headers {
		values := slices.Clone(r.Header.Values(field))
		switch field { // net/http takes these out of the header.
		case "host":
			values = []string{r.Host}
		case "transfer-encoding":
			values = slices.Clone(r.TransferEncoding)
		}
		for i, value := range values {
			values[i] = strings.Join(strings.FieldsFunc(value, func(r rune) bool { return r == ' ' || r == '\t' }), " ")
		}
		lines = append(lines, field+":"+strings.Join(values, ","))
	}
	return strings.Join(append(lines, "", strings.Join(c.headers, ";"), c.payload), "\n")
}

func canonicalQuery(query url.Values) string {
	escaped := url.Values{}
	for parameter, values := range query {
		for _, value := range values {
			escaped.Add(escape(parameter), escape(value))
		}
	}
	delete(escaped, "X-Amz-Signature")
	var pairs []string
	for _, parameter := range slices.Sorted(maps.Keys(escaped)) {
		for _, value := range slices.Sorted(slices.Values(escaped[parameter])) {
			pairs = append(pairs, parameter+"="+value)
		}
	}
	return strings.Join(pairs, "&")
}

// escape percent-encodes all but letters, digits and -._~.
func escape(text string) string { return strings.ReplaceAll(url.QueryEscape(text), "+", "%20") }

func escapePath(path string) string { return strings.ReplaceAll(escape(path), "%2F", "/") }

func hexSHA256(text string) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:])
}

// In a signatureChain each signature covers the one before, so no chunk can be dropped or moved.
type signatureChain struct {
	signer   *Signer
	previous string
}

func (s *Signer) chain() *signatureChain { return &signatureChain{s, s.seed} }

func (c *signatureChain) checkChunk(digest []byte, signature string) error {
	return c.check(signature, "-PAYLOAD", hexSHA256(""), hex.EncodeToString(digest))
}

func (c *signatureChain) checkTrailer(trailer, signature string) error {
	return c.check(signature, "-TRAILER", hexSHA256(trailer))
}

func (c *signatureChain) check(signature, kind string, lines ...string) error {
	if !c.signer.signed(signature, sigv4.Algorithm+kind, append([]string{c.previous}, lines...)...) {
		return signatureDoesNotMatch.errorf("a chunk of the body, or its trailer, has the wrong signature; send it again")
	}
	c.previous = signature
	return nil
}
