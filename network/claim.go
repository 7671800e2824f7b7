package network

// A pick is a port as it was asked for, and as it was then bound.
type pick struct {
	Asked Port `json:"asked"`
	Bound Port `json:"bound"`
}

// A claim is a way to ask for a host port. Endpoints with the same claim share it.
type claim struct {
	group string
	owner string // If there is no group.
	port  Port   // With no container port, if the host port is given.
	nth   int    // Each time that one endpoint asks for any port, it gets another.
}

func (p Port) leavesChoice() bool { return p.Host == 0 || p.HostLast != 0 }

func (ep Endpoint) claim(port Port) claim {
	c := claim{group: ep.PortGroup, port: port}
	if ep.PortGroup == "" {
		c.owner = ep.Owner
	}
	if !port.leavesChoice() {
		c.port.Container = 0
	}
	return c
}

// A request is one of an endpoint's ports.
type request struct {
	port, asked Port // They differ once a host port has been picked.
	claim       claim
}

func (rec record) requests() []request {
	askedFor := make(map[Port]Port, len(rec.Picked))
	for _, p := range rec.Picked {
		askedFor[p.Bound] = p.Asked
	}
	requests, seen := make([]request, len(rec.Ports)), map[Port]int{}
	for i, port := range rec.Ports {
		asked, picked := askedFor[port]
		if !picked {
			asked = port
		}
		requests[i] = request{port, asked, rec.claim(asked)}
		if asked.leavesChoice() {
			requests[i].claim.nth = seen[asked]
			seen[asked]++
		}
	}
	return requests
}

// bindingFor returns the binding that is to serve r, or nil if it needs a new one.
func (h *Host) bindingFor(ep Endpoint, r request) *binding {
	if b := h.bindings[ep.claim(r.port)]; b != nil && !r.port.leavesChoice() {
		return b
	}
	return h.bindings[r.claim]
}

// register has c lead to b, unless it leads somewhere already.
func (h *Host) register(c claim, b *binding) {
	if h.bindings[c] == nil {
		h.bindings[c] = b
		b.claims = append(b.claims, c)
	}
}

func (h *Host) allBindings() (all []*binding) {
	for c, b := range h.bindings {
		if c == b.claims[0] {
			all = append(all, b)
		}
	}
	return all
}
