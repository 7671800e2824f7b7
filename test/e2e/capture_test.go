package e2e

import (
	"bytes"
	"errors"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// startCapture shows visit every frame on the machines' links, until stop returns.
func startCapture(t *testing.T, visit func(frame []byte)) (stop func()) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, int(uint16(unix.ETH_P_ALL)<<8))
	check(t, err)
	check(t, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 256<<20))
	check(t, unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_RCVTIMEO, new(unix.NsecToTimeval(int64(50*time.Millisecond)))))
	stopping, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		for frame := make([]byte, 128<<10); ; {
			n, from, err := unix.Recvfrom(fd, frame, 0)
			if link, ok := from.(*unix.SockaddrLinklayer); err == nil && ok && link.Ifindex != 1 {
				visit(frame[:n])
			}
			select {
			case <-stopping:
				if unix.SetNonblock(fd, true) != nil || err != nil {
					return
				}
			default:
			}
		}
	}()
	return func() {
		close(stopping)
		<-stopped
		stats, err := unix.GetsockoptTpacketStats(fd, unix.SOL_PACKET, unix.PACKET_STATISTICS)
		if check(t, errors.Join(err, unix.Close(fd))); stats.Drops > 0 {
			t.Errorf("the capture missed %d frames", stats.Drops)
		}
	}
}

// startSearch counts how often each text is in a frame.
func startSearch(t *testing.T, texts ...string) (stop func() (frames int, seen map[string]int)) {
	frames, seen := 0, map[string]int{}
	stopCapture := startCapture(t, func(frame []byte) {
		frames++
		for _, text := range texts {
			seen[text] += bytes.Count(frame, []byte(text))
		}
	})
	return func() (int, map[string]int) {
		stopCapture()
		return frames, seen
	}
}
