// Package sigv4 computes the signatures of Amazon's Signature Version 4, for a client or a server.
package sigv4

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"strings"
)

const (
	// Algorithm names the signature of a whole request.
	Algorithm = "AWS4-HMAC-SHA256"
	// TimeLayout is that of X-Amz-Date.
	TimeLayout = "20060102T150405Z"
)

// A Key signs within one scope.
type Key []byte

// NewKey takes a scope of the form DATE/REGION/SERVICE/aws4_request.
func NewKey(secret, scope string) Key {
	key := Key("AWS4" + secret)
	for step := range strings.SplitSeq(scope, "/") {
		key = key.mac(step)
	}
	return key
}

// Sign returns the signature of the string to sign that has these lines.
func (k Key) Sign(lines ...string) string {
	return hex.EncodeToString(k.mac(strings.Join(lines, "\n")))
}

func (k Key) mac(text string) []byte {
	h := hmac.New(sha256.New, k)
	h.Write([]byte(text))
	return h.Sum(nil)
}
