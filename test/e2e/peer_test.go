package e2e

import (
	"fmt"
	"strings"
	"testing"

	"yoq/test/testhost"
)

// peerService answers with its client's identity. Python's name for what it asks of a client is demand.
func peerService(name, mode, demand, more string) string {
	return fmt.Sprintf(`
[service.%s]
image = %q
tls.peer = %q
stop_signal = "KILL"
%s
command = ["python3", "-uc", '''
import os, socket, ssl
context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
context.load_cert_chain(os.environ["YOQ_TLS_CERT"], os.environ["YOQ_TLS_KEY"])
context.load_verify_locations(os.environ["YOQ_TLS_CA"])
context.verify_mode = ssl.%s
listener = socket.create_server(("", 443))
while True:
    try:
        with context.wrap_socket(listener.accept()[0], server_side=True) as client:
            client.recv(4096)
            names = (client.getpeercert() or {}).get("subjectAltName", ())
            client.sendall(("HTTP/1.0 200 OK\r\n\r\n" + dict(names).get("URI", "nobody")).encode())
    except OSError:
        pass
''']
`, name, testhost.Python, mode, more, demand)
}

func TestPeersProveWhoTheyAre(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		strict := peerService("strict", "require", "CERT_REQUIRED", `ports = ["8443:443"]`+"\n"+`http_proxy.host = "strict.test"`)
		writeManifest(t, h, strict+peerService("lax", "warn", "CERT_OPTIONAL", ""))
		h.Yoq("up", "-d")
		call := func(flags string) testhost.Result {
			return h.Try(h.Command("yoq", "exec", "lax", "sh", "-c", "curl -sS --cacert $YOQ_TLS_CA "+flags+" https://strict"))
		}
		const lax = "spiffe://yoq/app/app/service/lax"
		if result := call("--cert $YOQ_TLS_CERT"); result.Stdout != lax {
			t.Errorf("with a certificate: %+v", result)
		}
		if result := call(""); result.Status == 0 {
			t.Errorf("with none: %+v", result)
		}
		if got := h.Output(h.Command("curl", "-sS", "-H", "Host: strict.test", "127.0.0.1:17080")); got != "spiffe://yoq/router" {
			t.Errorf("through the router: %s", got)
		}
		const exposed = "port 443 accepts a client with no certificate"
		eventuallyMatches(h, exposed, "yoq", "status")

		before := h.Yoq("exec", "lax", "sh", "-c", "cat $YOQ_TLS_CERT")
		if leaf := h.Yoq("cert", "service", "--rotate", "--json", "lax"); !strings.Contains(leaf, lax) {
			t.Errorf("cert service: %s", leaf)
		}
		if result := call("--cert $YOQ_TLS_CERT"); result.Stdout != lax || h.Yoq("exec", "lax", "sh", "-c", "cat $YOQ_TLS_CERT") == before {
			t.Errorf("after a rotation: %+v", result)
		}

		// What is only reported under warn fails a release under require.
		writeManifest(t, h, strict+peerService("lax", "require", "CERT_OPTIONAL", ""))
		if result := h.Try(h.Command("yoq", "up", "-d")); result.Status == 0 || !strings.Contains(result.Stderr, exposed) {
			t.Errorf("up: %+v", result)
		}
		h.Yoq("down")
	})
}
