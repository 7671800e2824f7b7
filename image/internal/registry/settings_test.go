package registry

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"encoding/pem"
	"errors"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"
)

func writeFile(t *testing.T, name, text string) {
	t.Helper()
	must(t, errors.Join(os.MkdirAll(filepath.Dir(name), 0o700), os.WriteFile(name, []byte(text), 0o700)))
}

// configFor holds the password "secret" of the user "me".
func configFor(host string) string {
	return "{\r\n" + `"auths": {"` + host + `": {"auth": "bWU6c2VjcmV0"}}` + "\r\n}"
}

func encodeUTF16(text string, order binary.AppendByteOrder) string {
	var data []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		data = order.AppendUint16(data, unit)
	}
	return string(data)
}

func TestConfigInAnyEncoding(t *testing.T) {
	dir := isolate(t)
	host := serve(t, withPassword(serveBlob))
	text := configFor(host)
	for _, encoded := range []string{
		"\ufeff" + text, encodeUTF16("\ufeff"+text, binary.LittleEndian),
		encodeUTF16("\ufeff"+text, binary.BigEndian), encodeUTF16(text, binary.LittleEndian),
	} {
		writeFile(t, dir+"/config.json", encoded)
		must(t, fetch(t, host))
	}
	writeFile(t, dir+"/config.json", "{,}")
	wantError(t, fetch(t, host), "mend or remove")
}

func TestLoginAndLogout(t *testing.T) {
	// The helper keeps one login, in a file beside it.
	const helper = `#!/bin/sh
case $1 in
store) cat >"$0.db" ;;
get) cat "$0.db" 2>/dev/null || { echo credentials not found in native keychain; exit 1; } ;;
erase) rm "$0.db" ;;
esac`
	for name, config := range map[string]string{"file": `{"detachKeys":"ctrl-x"}`, "helper": `{"detachKeys":"ctrl-x","credsStore":"test"}`} {
		t.Run(name, func(t *testing.T) {
			dir := isolate(t)
			writeFile(t, dir+"/config.json", config)
			writeFile(t, dir+"/docker-credential-test", helper)
			t.Setenv("PATH", dir+":"+os.Getenv("PATH"))
			host := serve(t, withPassword(serveBlob))

			wantError(t, Login(t.Context(), host, "me", "wrong"), "wrong user name or password")
			wantError(t, fetch(t, host), "access denied")
			must(t, Login(t.Context(), host, "me", "secret"))
			must(t, fetch(t, host))

			saved, err := os.ReadFile(dir + "/config.json")
			must(t, err)
			if s := string(saved); !strings.Contains(s, "ctrl-x") || strings.Contains(s, "bWU6c2VjcmV0") != (name == "file") {
				t.Errorf("config.json is now %s", s)
			}
			must(t, Logout(host))
			wantError(t, fetch(t, host), "access denied")
			if err := Logout(host); !errors.Is(err, ErrNotLoggedIn) {
				t.Errorf("second logout: %v", err)
			}
		})
	}
}

func TestLoginWithTokens(t *testing.T) {
	dir := isolate(t)
	host := serve(t, withTokens(t, "", func(http.ResponseWriter, *http.Request) {}))
	wantError(t, Login(t.Context(), host, "me", "wrong"), "wrong user name or password")
	must(t, Login(t.Context(), host, "me", "secret"))

	writeFile(t, dir+"/config.json", `{"credsStore":"absent"}`)
	wantError(t, fetch(t, host), "check credsStore")
}

func TestPrivateCertificates(t *testing.T) {
	dir := isolate(t)
	server := newServer(t, serveBlob)
	server.TLS = &tls.Config{ClientAuth: tls.RequireAnyClientCert}
	server.StartTLS()
	host := server.Listener.Addr().String()
	certs := dir + "/certs.d/" + host
	cert := string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}))
	key, err := x509.MarshalPKCS8PrivateKey(server.TLS.Certificates[0].PrivateKey)
	must(t, err)

	writeFile(t, certs+"/client.cert", cert)
	wantError(t, fetch(t, host), "needs its key")
	writeFile(t, certs+"/client.key", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))
	wantError(t, fetch(t, host), "certs.d/"+host+"/ca.crt")

	t.Setenv(insecureVariable, host)
	must(t, fetch(t, host))
	t.Setenv(insecureVariable, "")

	writeFile(t, certs+"/ca.crt", "not PEM")
	wantError(t, fetch(t, host), "no PEM certificate")
	writeFile(t, certs+"/ca.crt", "\ufeff"+strings.ReplaceAll(cert, "\n", "\r\n"))
	must(t, fetch(t, host))
}

func TestPlainHTTPNeedsLoopbackOrASetting(t *testing.T) {
	isolate(t)
	server := serve(t, serveBlob)
	for _, c := range []struct {
		registry, target, insecure string
		allowed                    bool
	}{
		{"localhost", "localhost", "", true},
		{"127.0.0.9:5000", "[::1]:5001", "", true},
		{"192.168.1.1:5000", "192.168.1.1:5000", "", false},
		{"nas.local", "nas.local", "", false},
		{"localhost.example", "localhost.example", "", false},
		{"registry.example", "127.0.0.1", "", false},
		{"localhost", "storage.example", "", false},
		{"192.168.1.1:5000", "192.168.1.1:5000", "a.example, 192.168.0.0/16", true},
		{"nas.local:5000", "storage.example", "http://nas.local:5000/", true},
		{"nas.local:5000", "nas.local:5000", "nas.local:5001", false},
	} {
		t.Setenv(insecureVariable, c.insecure)
		e, err := Origin(c.registry)
		must(t, err)
		w := newWire(e)
		w.byHost[c.target] = &http.Transport{DialContext: func(context.Context, string, string) (net.Conn, error) {
			return net.Dial("tcp", server) // Whatever the name, only this test's server is reached.
		}}
		resp, err := (&http.Client{Transport: w}).Head("http://" + c.target)
		if err == nil {
			discard(resp)
		}
		w.closeIdle()
		if _, refused := errors.AsType[plainHTTPError](err); (err == nil) != c.allowed || refused == c.allowed {
			t.Errorf("%+v: %v", c, err)
		}
	}
}

func TestEndpoints(t *testing.T) {
	isolate(t)
	t.Setenv(mirrorsVariable, "https://a.example/, ghcr.io=b.example:1/cache index.docker.io=http://c.example")
	for host, want := range map[string][]Endpoint{
		DockerHub: {{Host: "a.example"}, {Host: "c.example", plainHTTP: true}, {Host: DockerHub}},
		"ghcr.io": {{Host: "b.example:1", prefix: "cache"}, {Host: "ghcr.io"}},
		"quay.io": {{Host: "quay.io"}},
	} {
		got, err := Endpoints(host)
		same := func(a, b Endpoint) bool {
			return a.Host == b.Host && a.prefix == b.prefix && a.plainHTTP == b.plainHTTP
		}
		if err != nil || !slices.EqualFunc(got, want, same) {
			t.Errorf("Endpoints(%s) = %+v, %v", host, got, err)
		}
	}
	for variable, value := range map[string]string{mirrorsVariable: "ftp://a.example", insecureVariable: "10.0.0.0/99"} {
		isolate(t)
		t.Setenv(variable, value)
		_, err := Endpoints(DockerHub)
		wantError(t, err, variable)
	}
}
