package cluster

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"yoq/internal/cluster/gossip"
	"yoq/internal/cluster/wire"
	"yoq/internal/doctor"
)

// Survey is what the API says of a cluster. Without a leader it has only the first two.
type Survey struct {
	Status  wire.Status
	Servers []wire.PeerInfo
	Nodes   []wire.PeerInfo
	Agents  []wire.Agent
}

func verdict(name string, status doctor.Status, format string, args ...any) doctor.Check {
	return doctor.Check{Name: name, Status: status, Message: fmt.Sprintf(format, args...)}
}

func nameOf(p wire.PeerInfo) string {
	if p.Agent != "" {
		return "node " + p.Agent
	}
	return fmt.Sprint("server ", p.ID)
}

func (s Survey) answers() (reached []wire.PeerInfo, silent []string) {
	for _, p := range slices.Concat(s.Servers, s.Nodes) {
		if p.Reachable == 1 {
			reached = append(reached, p)
		} else {
			silent = append(silent, nameOf(p))
		}
	}
	return reached, silent
}

// Preflight says whether an upgrade can begin.
func (s Survey) Preflight() []doctor.Check {
	return []doctor.Check{s.versions(), s.clocks(), s.headroom()}
}

// Checks says whether the cluster is well.
func (s Survey) Checks() []doctor.Check {
	return append([]doctor.Check{s.quorum(), s.nodes(), s.overlay()}, s.Preflight()...)
}

func (s Survey) versions() doctor.Check {
	const name = "version-skew"
	reached, silent := s.answers()
	versions := map[string]bool{}
	for _, p := range reached {
		versions[p.Version] = true
		if p.Protocol != wire.Protocol {
			return verdict(name, doctor.Fail, "%s speaks protocol %d, and this yoq %d; upgrade by way of a version that speaks both",
				nameOf(p), p.Protocol, wire.Protocol)
		}
	}
	list := strings.Join(slices.Sorted(maps.Keys(versions)), ", ")
	if s.Status.Leader == nil {
		silent = append(silent, "a leader")
	}
	switch {
	case len(silent) > 0:
		return verdict(name, doctor.Fail, "no answer from %s; an upgrade takes others down, so bring that back or remove it first", strings.Join(silent, ", "))
	case len(versions) > 1:
		return verdict(name, doctor.Warn, "the versions are %s; finish one upgrade before the next", list)
	}
	return verdict(name, doctor.Pass, "all run %s", list)
}

func (s Survey) clocks() doctor.Check {
	const name, remedy = "clock-skew", "%s is %s off; have every machine follow NTP"
	reached, _ := s.answers()
	worst, who := time.Duration(0), ""
	for _, p := range reached {
		if skew := (time.Duration(p.SkewMS) * time.Millisecond).Abs(); skew > worst {
			worst, who = skew, nameOf(p)
		}
	}
	switch {
	case worst > gossip.MaxSkew/2:
		return verdict(name, doctor.Fail, remedy, who, worst)
	case worst > time.Second:
		return verdict(name, doctor.Warn, remedy, who, worst)
	}
	return verdict(name, doctor.Pass, "the clocks agree within a second")
}

func (s Survey) headroom() doctor.Check {
	const name = "bpf-headroom"
	var worst wire.PeerInfo
	for _, p := range s.Nodes {
		if p.FullestMap != "" && p.Fullness >= worst.Fullness {
			worst = p
		}
	}
	text := fmt.Sprintf("the fullest map, %s on %s, is at %.0f%%", worst.FullestMap, nameOf(worst), worst.Fullness)
	switch {
	case worst.FullestMap == "":
		return verdict(name, doctor.Pass, "no node that answers has BPF maps")
	case worst.Fullness >= 95:
		return verdict(name, doctor.Fail, "%s; a drain starts containers twice, so stop some first", text)
	case worst.Fullness >= 80:
		return verdict(name, doctor.Warn, "%s; drain one node at a time", text)
	}
	return verdict(name, doctor.Pass, "%s", text)
}

func (s Survey) quorum() doctor.Check {
	const name = "quorum"
	voters, up := 0, 0
	for _, server := range s.Status.Servers {
		if server.Voter {
			voters++
			if slices.ContainsFunc(s.Servers, func(p wire.PeerInfo) bool { return p.ID == server.ID && p.Reachable == 1 }) {
				up++
			}
		}
	}
	switch spare := up - voters/2 - 1; {
	case s.Status.Leader == nil || spare < 0:
		return verdict(name, doctor.Fail, "there is no leader, with %d of %d servers up; start the others", up, voters)
	case up < voters:
		return verdict(name, doctor.Warn, "%d of %d servers are up; start the others, or run `yoq cluster remove`", up, voters)
	case spare == 0:
		return verdict(name, doctor.Warn, "with %d servers, none may fail; run three", voters)
	default:
		return verdict(name, doctor.Pass, "%d servers are up, and %d may fail", up, spare)
	}
}

func (s Survey) nodes() doctor.Check {
	const name = "nodes"
	var troubles []string
	working := 0
	for _, a := range s.Agents {
		troubles = append(troubles, a.Stuck...)
		if a.Status != "active" {
			troubles = append(troubles, a.ID+" is "+a.Status)
		} else if a.Role != wire.RoleServer {
			working++
		}
	}
	switch {
	case len(troubles) > 0:
		return verdict(name, doctor.Warn, "%s; `yoq nodes --all` lists them, and `yoq nodes rm` forgets one that is gone for good", strings.Join(troubles[:min(len(troubles), 5)], "; "))
	case working == 0:
		return verdict(name, doctor.Warn, "no node takes work; `yoq join` adds one")
	}
	return verdict(name, doctor.Pass, "%d take work", working)
}

func (s Survey) overlay() doctor.Check {
	const name = "overlay"
	kinds := map[string]int{}
	for _, p := range s.Nodes {
		kinds[p.Overlay]++
		switch {
		case p.Reachable == 0:
			return verdict(name, doctor.Warn, "could not check %s; open its --agent-port to the servers", nameOf(p))
		case p.Overlay == "":
			return verdict(name, doctor.Fail, "%s has no WireGuard link; its log says why", nameOf(p))
		case len(p.Unreached) > 0:
			return verdict(name, doctor.Warn, "%s hears no gossip from %s; if that is up, open the port for TCP and UDP", nameOf(p), p.Unreached[0])
		}
	}
	return verdict(name, doctor.Pass, "%d nodes use the kernel's WireGuard, and %d wireguard-go", kinds["kernel"], kinds["wireguard-go"])
}
