package router

import (
	"bufio"
	"slices"
	"time"
)

const (
	maxIdle  = 256 // for each replica
	idleTime = 30 * time.Second
	// trustedFor is how long an idle connection is taken to be as it was left.
	trustedFor = 5 * time.Millisecond
)

// take returns an idle connection, or nil.
func (p *replica) take(req *request) *upstream {
	for {
		p.mu.Lock()
		if len(p.idle) == 0 {
			p.mu.Unlock()
			return nil
		}
		u := p.idle[len(p.idle)-1]
		p.idle = slices.Delete(p.idle, len(p.idle)-1, len(p.idle))
		p.mu.Unlock()
		if req.repeatable() && clock()-u.idleSince < trustedFor || !stirred(u.socket) {
			return u
		}
		u.close()
	}
}

func (p *replica) open(req *request) (*upstream, error) {
	conn, socket, err := p.connect(req, "http/1.1")
	if err != nil {
		return nil, err
	}
	u := &upstream{replica: p, conn: conn, socket: socket}
	u.in.Reader, u.out.Writer = bufio.NewReaderSize(watched{u}, 8<<10), bufio.NewWriter(watched{u})
	return u, nil
}

func (p *replica) keep(u *upstream) {
	u.idleSince = clock()
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.retired.Load() || len(p.idle) == maxIdle {
		u.close()
		return
	}
	p.idle = append(p.idle, u)
	if !p.sweeping {
		p.sweeping = true
		time.AfterFunc(idleTime, p.sweep)
	}
}

func (p *replica) sweep() {
	p.closeIdle(clock() - idleTime)
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.sweeping = len(p.idle) > 0; p.sweeping {
		time.AfterFunc(idleTime/2, p.sweep)
	}
}

// closeIdle closes the connections that have been idle since then, or longer.
func (p *replica) closeIdle(then time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.idle = slices.DeleteFunc(p.idle, func(u *upstream) bool {
		if u.idleSince > then {
			return false
		}
		u.close()
		return true
	})
}
