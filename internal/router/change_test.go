package router

import (
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

// load keeps posting, which no client repeats, until stop.
func load(t *testing.T, clients ...*http.Client) (progress func(), stop func()) {
	var done atomic.Int64
	var stopped atomic.Bool
	var all sync.WaitGroup
	for _, c := range clients {
		all.Go(func() {
			for ; !stopped.Load(); done.Add(1) {
				if got := ask(c, "POST", "http://web/", strings.NewReader("x")); got != "200 hi" {
					t.Error(got)
					return
				}
			}
		})
	}
	progress = func() {
		before := done.Load()
		eventually(t, "more requests", func() bool { return done.Load() > before+20 || t.Failed() })
	}
	return progress, func() {
		stopped.Store(true)
		all.Wait()
	}
}

func TestReplicasChangeUnderLoad(t *testing.T) {
	old := newServer(t, says(200, "hi"), withH2C)
	w := newWorld(t, nil, routed("web", nil, old.Replica))
	progress, stop := load(t, w.http1, w.http2, w.http2)
	defer stop()
	for i := range 20 {
		progress()
		next := newServer(t, says(200, "hi"), withH2C)
		if i%2 == 0 { // for a moment, none
			w.Update([]Service{routed("web", nil)})
		}
		w.Update([]Service{routed("web", nil, next.Replica)})
		eventually(t, "the old replica has no connection", func() bool { return old.open.Load() == 0 })
		old = next
	}
	if n := w.Report().Listener(Proxy).Accepted; n > 3 {
		t.Errorf("the clients connected %d times", n)
	}
}

func TestASuccessorTakesTheListeners(t *testing.T) {
	s := newServer(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/echo" {
			control := http.NewResponseController(w)
			_ = control.EnableFullDuplex()
			_ = control.Flush()
			_, _ = io.Copy(w, r.Body)
			return
		}
		says(200, "hi")(w, r)
	}, withH2C)
	services := []Service{routed("web", nil, s.Replica)}
	w := newWorld(t, nil, services...)
	progress, stop := load(t, w.http1, w.client(Proxy, nil, (*http.Protocols).SetHTTP1))
	progress()
	from, to := io.Pipe()
	long, err := w.http2.Post("http://web/echo", "text/plain", from)
	check(t, err)
	defer long.Body.Close()

	next := New(dialTCP, nil, slog.New(slog.DiscardHandler))
	next.Inherit(w.Release())
	next.Update(services)
	next.Listen(w.addrs)
	defer next.Shutdown(t.Context(), 0)
	go w.Shutdown(t.Context(), brief)
	eventually(t, "both clients move", func() bool { return next.Report().Listener(Proxy).Accepted >= 2 })
	progress()
	stop()

	<-w.dismissing.Done()
	_, _ = io.WriteString(to, "still there")
	check(t, to.Close())
	text, err := io.ReadAll(long.Body)
	check(t, err)
	expect(t, "the old stream", string(text), "still there")
	eventually(t, "the old router ends", w.closed.reached)
}

func TestATakenAddressIsReportedAndTriedAgain(t *testing.T) {
	w := newWorld(t, nil, routed("web", nil, newServer(t, says(200, "hi")).Replica))
	expect(t, "before", w.get("http://web/"), "200 hi")
	squatter, addr := listen(t)
	w.Listen(Addresses{Proxy: addr})
	expect(t, "the error", w.Report().Listener(Proxy).Error, fmt.Sprintf(
		"listen on %s for routes: the port is in use; stop what has it, or choose another with `yoq network config --http-proxy PORT`", addr))
	expect(t, "on the old connection", w.get("http://web/"), "200 hi")
	check(t, squatter.Close())
	w.addrs = Addresses{Proxy: addr}
	w.Listen(w.addrs)
	expect(t, "at the new address", ask(w.http2, "GET", "http://web/", nil), "200 hi")
}
