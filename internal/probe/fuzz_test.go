package probe

import (
	"testing"

	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/protobuf/proto"
)

func FuzzServingStatus(f *testing.F) {
	for _, seed := range []string{"\x00\x00\x00\x00\x02\x08\x01", "\x00\x00\x00\x00\x00", "\x00\x00\x00\x00\x05\x12\x01x\x08\x02", "\x01\x00\x00\x00\x01\x08"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		status, err := servingStatus(frame)
		var want healthpb.HealthCheckResponse
		if err == nil && proto.Unmarshal(frame[5:], &want) == nil && int32(status) != int32(want.Status) {
			t.Errorf("%x has the status %d, not %d", frame, want.Status, status)
		}
	})
}
