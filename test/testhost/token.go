package testhost

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"yoq/test/internal/distribution"
)

// The registry that demands bearer tokens, and the one account that it knows.
const (
	TokenRegistryAddr = "127.0.0.1:5001"
	RegistryUser      = "pusher"
	RegistryPassword  = "open-sesame"

	backendAddr = "127.0.0.1:5002"
	issuerName  = "testhost"
)

// StartTokenRegistry starts a second registry, with a token service beside it.
// Anyone gets a token to pull what is not under private/; [RegistryUser] gets
// one for everything.
func (h *Host) StartTokenRegistry() *Registry {
	h.t.Helper()
	issuer, err := newIssuer()
	must(h.t, err)
	certificate := filepath.Join(h.dir, "issuer.pem")
	must(h.t, os.WriteFile(certificate, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: issuer.certificate}), 0o600))

	registry := h.startRegistry(backendAddr, &distribution.TokenAuth{
		Realm:       "http://" + TokenRegistryAddr + "/token",
		Service:     issuerName,
		Issuer:      issuerName,
		Certificate: certificate,
	})
	registry.Addr = TokenRegistryAddr

	// Clients accept a token service on a private address only if it shares the registry's origin.
	origin := http.NewServeMux()
	origin.Handle("/token", issuer)
	origin.Handle("/", httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: backendAddr}))
	listener, err := net.Listen("tcp", TokenRegistryAddr)
	must(h.t, err)
	serve(func() error { return http.Serve(listener, origin) })
	return registry
}

// An issuer is the token service of the distribution specification.
type issuer struct {
	key         *ecdsa.PrivateKey
	certificate []byte
}

type grant struct {
	Type    string   `json:"type"`
	Name    string   `json:"name"`
	Actions []string `json:"actions"`
}

func newIssuer() (*issuer, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(24 * time.Hour)}
	template.Subject.CommonName = issuerName
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	return &issuer{key, certificate}, err
}

func (i *issuer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	user, password, loggedIn := r.BasicAuth()
	if loggedIn && (user != RegistryUser || password != RegistryPassword) {
		http.Error(w, "wrong user name or password", http.StatusUnauthorized)
		return
	}
	grants := []grant{}
	for scope := range strings.FieldsSeq(strings.Join(r.URL.Query()["scope"], " ")) {
		switch parts := strings.Split(scope, ":"); {
		case len(parts) != 3:
		case loggedIn:
			grants = append(grants, grant{parts[0], parts[1], strings.Split(parts[2], ",")})
		case !strings.HasPrefix(parts[1], "private/"):
			grants = append(grants, grant{parts[0], parts[1], []string{"pull"}})
		}
	}
	token, err := i.sign(grants)
	if err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	fmt.Fprintf(w, `{"token": %q}`, token)
}

// sign returns a JWT that carries the certificate to check it with.
func (i *issuer) sign(grants []grant) (string, error) {
	access, err := json.Marshal(grants)
	if err != nil {
		return "", err
	}
	header := fmt.Appendf(nil, `{"typ": "JWT", "alg": "ES256", "x5c": [%q]}`, base64.StdEncoding.EncodeToString(i.certificate))
	claims := fmt.Appendf(nil, `{"iss": %q, "aud": %[1]q, "exp": %d, "access": %s}`, issuerName, time.Now().Add(time.Hour).Unix(), access)

	encode := base64.RawURLEncoding.EncodeToString
	signed := encode(header) + "." + encode(claims)
	digest := sha256.Sum256([]byte(signed))
	r, s, err := ecdsa.Sign(rand.Reader, i.key, digest[:])
	if err != nil {
		return "", err
	}
	return signed + "." + encode(append(r.FillBytes(make([]byte, 32)), s.FillBytes(make([]byte, 32))...)), nil
}
