package txt

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"strings"
	"time"

	"yoq/internal/sigv4"
)

// AWSKey is an access key. Only a temporary one has a SessionToken.
type AWSKey struct{ ID, Secret, SessionToken string }

// sign adds a version 4 signature to a request whose path needs no escapes.
func (k AWSKey) sign(req *http.Request, body []byte, region, service string, now time.Time) {
	stamp := now.UTC().Format(sigv4.TimeLayout)
	req.Header.Set("X-Amz-Date", stamp)
	signed, headers := "host;x-amz-date", "host:"+req.URL.Host+"\nx-amz-date:"+stamp+"\n"
	if k.SessionToken != "" {
		req.Header.Set("X-Amz-Security-Token", k.SessionToken)
		signed, headers = signed+";x-amz-security-token", headers+"x-amz-security-token:"+k.SessionToken+"\n"
	}
	query := strings.ReplaceAll(req.URL.Query().Encode(), "+", "%20")
	canonical := fmt.Appendf(nil, "%s\n%s\n%s\n%s\n%s\n%x", req.Method, req.URL.EscapedPath(), query, headers, signed, sha256.Sum256(body))
	scope := strings.Join([]string{stamp[:8], region, service, "aws4_request"}, "/")
	signature := sigv4.NewKey(k.Secret, scope).Sign(sigv4.Algorithm, stamp, scope, fmt.Sprintf("%x", sha256.Sum256(canonical)))
	req.Header.Set("Authorization", fmt.Sprintf("%s Credential=%s/%s, SignedHeaders=%s, Signature=%s", sigv4.Algorithm, k.ID, scope, signed, signature))
}
