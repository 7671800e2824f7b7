package view

import (
	"fmt"
	"strings"

	"yoq/internal/engine"
	"yoq/internal/probe"
	"yoq/network"
)

// Policy is a rule in `policy list`.
type Policy struct {
	Source  string         `json:"source"`
	Target  string         `json:"target"`
	Action  network.Action `json:"action"`
	Created int64          `json:"created_at"`
}

// The network's listings.
var (
	Policies = Listing[Policy]{[]string{"SOURCE", "TARGET", "ACTION"}, func(p Policy) []string {
		return []string{p.Source, p.Target, string(p.Action)}
	}}
	Services = Listing[engine.Service]{[]string{"NAME", "ADDRESS", "BACKENDS"}, func(s engine.Service) []string {
		return []string{s.Name, s.Addr.String(), strings.Join(Map(s.Backends, backendText), ", ")}
	}}
	Traffic = Listing[engine.Traffic]{[]string{"SERVICE", "CONTAINER", "IP", "PACKETS", "BYTES"}, func(t engine.Traffic) []string {
		return []string{t.Service, t.Container, t.Addr.String(), fmt.Sprint(t.Packets), Size(int64(t.Bytes))}
	}}
	Drops = Listing[engine.Drop]{[]string{"SERVICE", "CONTAINER", "IP", "REASON", "PACKETS"}, func(d engine.Drop) []string {
		return []string{d.Service, d.Container, d.Addr.String(), d.Reason, fmt.Sprint(d.Packets)}
	}}
	Pairs = Listing[network.PairTraffic]{
		[]string{"FROM", "TO", "PORT", "CONNECTIONS", "PACKETS", "BYTES", "ERRORS", "DENIED"},
		func(p network.PairTraffic) []string {
			port := "-"
			if p.Port != 0 {
				port = fmt.Sprint(p.Port)
			}
			return []string{
				p.From, p.To, port, fmt.Sprint(p.Connections), fmt.Sprint(p.Packets), Size(int64(p.Bytes)), fmt.Sprint(p.Errors), fmt.Sprint(p.Denied),
			}
		},
	}
	BlockIO = Listing[engine.BlockIO]{[]string{"CONTAINER", "READ", "WRITTEN", "READS", "WRITES"}, func(b engine.BlockIO) []string {
		return []string{b.Container, Size(int64(b.ReadBytes)), Size(int64(b.WriteBytes)), fmt.Sprint(b.ReadOps), fmt.Sprint(b.WriteOps)}
	}}
)

func backendText(b engine.Backend) string {
	switch {
	case b.Draining:
		return b.Container + " (draining)"
	case b.Health == probe.Starting || b.Health == probe.Unhealthy:
		return fmt.Sprintf("%s (%s)", b.Container, b.Health)
	}
	return b.Container
}
