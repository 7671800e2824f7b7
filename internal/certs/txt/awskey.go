package txt

import (
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"net/http"
	"strings"
	"time"
)

// AWSKey is an access key. Only a temporary one has a SessionToken.
type AWSKey struct{ ID, Secret, SessionToken string }

// sign adds a version 4 signature to a request whose path needs no escapes.
func (k AWSKey) sign(req *http.Request, body []byte, region, service string, now time.Time) {
	stamp := now.UTC().Format("20060102T150405Z")
	req.Header.Set("X-Amz-Date", stamp)
	signed, headers := "host;x-amz-date", "host:"+req.URL.Host+"\nx-amz-date:"+stamp+"\n"
	if k.SessionToken != "" {
		req.Header.Set("X-Amz-Security-Token", k.SessionToken)
		signed, headers = signed+";x-amz-security-token", headers+"x-amz-security-token:"+k.SessionToken+"\n"
	}
	query := strings.ReplaceAll(req.URL.Query().Encode(), "+", "%20")
	canonical := fmt.Appendf(nil, "%s\n%s\n%s\n%s\n%s\n%x", req.Method, req.URL.EscapedPath(), query, headers, signed, sha256.Sum256(body))
	scope := []string{stamp[:8], region, service, "aws4_request"}
	digest := fmt.Sprintf("AWS4-HMAC-SHA256\n%s\n%s\n%x", stamp, strings.Join(scope, "/"), sha256.Sum256(canonical))
	signature := []byte("AWS4" + k.Secret)
	for _, part := range append(scope, digest) {
		mac := hmac.New(sha256.New, signature)
		mac.Write([]byte(part))
		signature = mac.Sum(nil)
	}
	req.Header.Set("Authorization", fmt.Sprintf("AWS4-HMAC-SHA256 Credential=%s/%s, SignedHeaders=%s, Signature=%x", k.ID, strings.Join(scope, "/"), signed, signature))
}
