package gossip

import (
	"testing"
	"time"
)

func TestPacketIsGoodOnceForOneReceiver(t *testing.T) {
	key, start := [32]byte{1}, time.Unix(1e9, 0)
	now := start.Add(time.Hour)
	packet := newSealer(key, "a", start).seal([]byte("ping"), "b", now)
	receiver := newSealer(key, "b", start)
	if message, ok := receiver.open(packet, now); !ok || string(message) != "ping" {
		t.Fatalf("got %q", message)
	}
	for name, c := range map[string]struct {
		*sealer
		at time.Time
	}{
		"again":            {receiver, now.Add(MaxSkew)},
		"much later":       {newSealer(key, "b", start), now.Add(MaxSkew + 1)},
		"after a restart":  {newSealer(key, "b", now.Add(1)), now.Add(2)},
		"by another node":  {newSealer(key, "c", start), now},
		"with another key": {newSealer([32]byte{2}, "b", start), now},
	} {
		if _, ok := c.open(packet, c.at); ok {
			t.Errorf("it was opened %s", name)
		}
	}
	for i := range packet {
		packet[i] ^= 1
		_, changed := newSealer(key, "b", start).open(packet, now)
		packet[i] ^= 1
		if _, cut := newSealer(key, "b", start).open(packet[:i], now); changed || cut {
			t.Errorf("it was opened, changed or cut at byte %d", i)
		}
	}
}
