package testhost

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"runtime"

	"github.com/miekg/dns"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
)

// The outside is one network namespace. It has no route to containers, so they
// reach it only through NAT, and its services lie beyond the default route.
const (
	HostAddr     = "198.51.100.10" // the test host, as the outside knows it
	GatewayAddr  = "198.51.100.1"  // the outside, as the test host's neighbour
	ResolverAddr = "203.0.113.53"  // knows WebName and nothing else
	WebAddr      = "203.0.113.80"  // answers HTTP with "hello, " and the client's address
	WebName      = "web.outside.test"

	uplink = "uplink"
)

// OutsideCommand prepares a program to run on the outside host.
func (h *Host) OutsideCommand(program string, args ...string) *exec.Cmd {
	h.t.Helper()
	if h.Offline {
		h.t.Fatal("an offline host has no outside")
	}
	namespace := fmt.Sprintf("--net=/proc/%d/fd/%d", os.Getpid(), h.outside)
	cmd := exec.Command("nsenter", append([]string{namespace, program}, args...)...)
	cmd.Dir, cmd.Env = h.Work, h.Env()
	return cmd
}

func (h *Host) connectOutside() error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread() // Never unlocked: the thread ends with the goroutine.
		done <- h.becomeOutside()
	}()
	if err := <-done; err != nil {
		return fmt.Errorf("make the outside host: %w", err)
	}
	if err := bringUp(uplink, HostAddr+"/24"); err != nil {
		return err
	}
	return netlink.RouteAdd(&netlink.Route{Gw: net.ParseIP(GatewayAddr)})
}

// becomeOutside moves the calling thread to a new namespace, and opens the
// services' sockets there.
func (h *Host) becomeOutside() error {
	namespace, err := netns.New()
	if err != nil {
		return err
	}
	h.outside = int(namespace)
	err = errors.Join(
		netlink.LinkAdd(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: "downlink", TxQLen: -1}, PeerName: uplink, PeerNamespace: netlink.NsPid(1)}),
		bringUp("downlink", GatewayAddr+"/24"),
		bringUp("lo", ResolverAddr+"/32", WebAddr+"/32"),
	)
	if err != nil {
		return err
	}

	datagrams, udpErr := net.ListenPacket("udp", ResolverAddr+":53")
	streams, tcpErr := net.Listen("tcp", ResolverAddr+":53")
	web, webErr := net.Listen("tcp", WebAddr+":80")
	if err := errors.Join(udpErr, tcpErr, webErr); err != nil {
		return err
	}
	serve(func() error { return dns.ActivateAndServe(nil, datagrams, dns.HandlerFunc(resolve)) })
	serve(func() error { return dns.ActivateAndServe(streams, nil, dns.HandlerFunc(resolve)) })
	serve(func() error { return http.Serve(web, http.HandlerFunc(greet)) })
	return nil
}

// serve runs a server that should last as long as the host.
func serve(server func() error) {
	go func() { panic(server()) }()
}

func bringUp(name string, addresses ...string) error {
	link, err := netlink.LinkByName(name)
	if err != nil {
		return fmt.Errorf("find %s: %w", name, err)
	}
	for _, address := range addresses {
		parsed, err := netlink.ParseAddr(address)
		if err != nil {
			return err
		}
		if err := netlink.AddrAdd(link, parsed); err != nil {
			return fmt.Errorf("give %s the address %s: %w", name, address, err)
		}
	}
	return netlink.LinkSetUp(link)
}

func resolve(w dns.ResponseWriter, query *dns.Msg) {
	reply := new(dns.Msg).SetReply(query)
	reply.RecursionAvailable = true
	switch question := query.Question[0]; { // The server turns away queries without one.
	case dns.CanonicalName(question.Name) != WebName+".":
		reply.Rcode = dns.RcodeNameError
	case question.Qtype == dns.TypeA:
		reply.Answer = []dns.RR{&dns.A{
			Hdr: dns.RR_Header{Name: question.Name, Rrtype: dns.TypeA, Class: dns.ClassINET, Ttl: 60},
			A:   net.ParseIP(WebAddr),
		}}
	}
	_ = w.WriteMsg(reply) // The client notices.
}

func greet(w http.ResponseWriter, r *http.Request) {
	client, _, _ := net.SplitHostPort(r.RemoteAddr)
	fmt.Fprintln(w, "hello,", client)
}
