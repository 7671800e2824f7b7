package loader

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"runtime/debug"
	"sync"
	"time"

	"yoq/internal/fdpass"
)

const (
	maxConnections     = 512
	maxUserConnections = 4
	maxLoads           = 4

	// patience is the time that a client has to send its request, and again to take the response.
	patience = 2 * time.Second
)

// A server lets each user hold few connections and cause one load at a time,
// so that none can keep the others waiting.
type server struct {
	ledgers  string
	accounts accounts
	loads    chan struct{}

	mu          sync.Mutex
	callers     map[uint32]*caller
	connections int
}

// A caller is a user with open connections.
type caller struct {
	uid         uint32
	connections int        // guarded by the server's mu
	turn        sync.Mutex // guards the user's ledger
}

func newServer(ledgers string, accounts accounts) *server {
	return &server{ledgers: ledgers, accounts: accounts, loads: make(chan struct{}, maxLoads), callers: map[uint32]*caller{}}
}

// serve returns when l is closed or, unless idle is zero, nobody has connected
// for that long. It first answers those whom it has accepted.
func (s *server) serve(l *net.UnixListener, idle time.Duration) {
	var answering sync.WaitGroup
	defer answering.Wait()
	for {
		if idle != 0 {
			_ = l.SetDeadline(time.Now().Add(idle)) // If l is closed, Accept says so.
		}
		conn, err := l.AcceptUnix()
		if errors.Is(err, net.ErrClosed) || errors.Is(err, os.ErrDeadlineExceeded) {
			return
		}
		if err != nil { // Descriptors or memory are short, until a connection ends.
			time.Sleep(10 * time.Millisecond)
			continue
		}
		c, err := s.admit(conn)
		// Even a refusal is sent aside: a close blocks if the client has queued a socket that lingers.
		answering.Go(func() {
			if err != nil {
				reply(conn, response{Error: err.Error()}, nil)
				return
			}
			defer s.dismiss(c)
			s.answer(conn, c)
		})
	}
}

func (s *server) admit(conn *net.UnixConn) (*caller, error) {
	peer, err := fdpass.Wrap(conn).Peer()
	if err != nil {
		return nil, fmt.Errorf("identify the caller: %w", err)
	}
	uid := peer.Uid
	if err := s.accounts.check(uid); err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	c := s.callers[uid]
	if c == nil {
		c = &caller{uid: uid}
	}
	if c.connections == maxUserConnections {
		return nil, fmt.Errorf("you have %d requests under way already; try again", c.connections)
	}
	if s.connections == maxConnections {
		return nil, errors.New("it is busy; try again")
	}
	s.callers[uid] = c
	c.connections++
	s.connections++
	return c, nil
}

func (s *server) dismiss(c *caller) {
	s.mu.Lock()
	if c.connections--; c.connections == 0 {
		delete(s.callers, c.uid)
	}
	s.connections--
	s.mu.Unlock()
}

// answer reads with no room for descriptors, so the kernel discards any that are sent.
func (s *server) answer(conn *net.UnixConn, c *caller) {
	_ = conn.SetReadDeadline(time.Now().Add(patience)) // It is open.
	r, err := readRequest(conn)
	var granted *set
	if err == nil && r.kind != kindProbe {
		granted, err = s.grant(c, r)
	}
	switch {
	case err != nil:
		reply(conn, response{Error: err.Error()}, nil)
	case granted == nil:
		reply(conn, response{}, nil)
	default:
		resp, fds := granted.pack()
		reply(conn, resp, fds)
		granted.close()
		debug.FreeOSMemory() // The next load may be days away.
	}
}

// grant records a set before anyone else can hold it, so a crash frees no quota.
func (s *server) grant(c *caller, r request) (*set, error) {
	c.turn.Lock()
	defer c.turn.Unlock()
	ledger, err := openLedger(s.ledgers, c.uid)
	if err != nil {
		return nil, err
	}
	if err := ledger.makeRoom(r.kind); err != nil {
		return nil, err
	}
	r.resume = ledger.own(r.resume)

	s.loads <- struct{}{}
	granted, err := load(c.uid, r)
	<-s.loads
	if err != nil {
		return nil, err
	}
	if err := ledger.record(r.kind, granted); err != nil {
		granted.close()
		return nil, fmt.Errorf("record the set: %w", err)
	}
	return granted, nil
}

// reply ends a connection. If the client has gone, there is nobody to tell.
func reply(conn *net.UnixConn, resp response, fds []int) {
	defer conn.Close()
	if message, err := json.Marshal(resp); err == nil {
		_ = conn.SetWriteDeadline(time.Now().Add(patience))
		_ = fdpass.Wrap(conn).SendFDs(message, fds)
	}
}
