//go:build full

package e2e

import (
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"yoq/test/testhost"
)

// These take too long for CI.

func TestLongTrainingOnRootlessAgents(t *testing.T) { testTrainingSurvivesARank(t, true) }

// TestLongTables makes 250,000 flows to the last of 16,000 services, and drains its backend, which then gets only flows that are remembered.
func TestLongTables(t *testing.T) {
	const services, ports = 16_000, 500
	testhost.AllModes(t, testhost.Config{Timeout: 10 * time.Minute}, func(t *testing.T, h *testhost.Host) {
		var aliases []string
		for i := range services {
			aliases = append(aliases, fmt.Sprint("--network-alias=s", i))
		}
		client, old := startBox(t, h, "client"), startBox(t, h, "old", aliases...)
		vip := client.lookUp("udp", fmt.Sprint("s", services-1, "."), dns.TypeA).Answer[0].(*dns.A).A
		var sockets []net.PacketConn
		for i := range ports {
			old.answerOn(10_000+i, "old")
			sockets = append(sockets, client.listen(0))
		}
		askAll := func() {
			reply := make([]byte, 100)
			for _, socket := range sockets {
				check(t, socket.SetReadDeadline(time.Now().Add(testhost.Patience)))
				for i := range ports {
					_, err := socket.WriteTo([]byte{0}, &net.UDPAddr{IP: vip, Port: 10_000 + i})
					check(t, err)
					if n, _, err := socket.ReadFrom(reply); !strings.HasPrefix(string(reply[:n]), "old") {
						t.Fatalf("from %s to port %d: %q, %v", socket.LocalAddr(), 10_000+i, reply[:n], err)
					}
				}
			}
		}
		askAll()
		startBox(t, h, "new", aliases[services-1]).answerOn(10_000, "new")
		h.Yoq("service", "drain", "old")
		askAll()
		awaitReply(h, client.dial("udp", vip.String()+":10000"), 1, "new")
		h.Yoq("rm", "-f", "client", "old", "new")
	})
}

func TestLongAPITimeLimits(t *testing.T) {
	testhost.Both(t, testhost.Config{Offline: true, Timeout: 5 * time.Minute}, func(t *testing.T, h *testhost.Host) {
		const large = 64 << 20 // more than the sockets hold
		s := startServe(t, h)
		s.Do("PUT", "/s3/bucket", "")
		check(t, os.WriteFile(filepath.Join(h.Work, "large"), make([]byte, large), 0o644))
		h.Output(h.Command("curl", "-fsS", "-H", "Authorization: Bearer "+s.Token, "-T", "large", s.URL+"/s3/bucket/large"))
		head := " HTTP/1.1\r\nHost: yoq\r\nAuthorization: Bearer " + s.Token + "\r\n"
		var clients sync.WaitGroup
		for _, c := range []struct {
			request, answer string
			deaf, limit     time.Duration
		}{
			{request: "GET /apps" + head, limit: 10 * time.Second},
			{request: "POST /v1/secrets" + head + "Content-Length: 100\r\n\r\n{", answer: "HTTP/1.1 408", limit: time.Minute},
			{request: "GET /apps" + head + "\r\n", answer: "HTTP/1.1 200", limit: 2 * time.Minute},
			{request: "GET /s3/bucket/large" + head + "\r\n", answer: "HTTP/1.1 200", deaf: 70 * time.Second, limit: 70 * time.Second},
		} {
			began := time.Now()
			conn, err := net.Dial("tcp", strings.TrimPrefix(s.URL, "http://"))
			check(t, err)
			check(t, conn.SetDeadline(began.Add(c.limit+testhost.Patience)))
			_, err = io.WriteString(conn, c.request)
			check(t, err)
			clients.Go(func() {
				defer conn.Close()
				time.Sleep(c.deaf)
				answer, err := io.ReadAll(conn)
				if took := time.Since(began); err != nil || took < c.limit || len(answer) >= large || !strings.HasPrefix(string(answer), c.answer) {
					t.Errorf("%.20q ended after %s with %d bytes, %.20q, and %v", c.request, took, len(answer), answer, err)
				}
			})
		}
		clients.Wait()
	})
}
