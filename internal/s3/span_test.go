package s3

import "testing"

func TestRanges(t *testing.T) {
	for header, want := range map[string]span{
		"": {0, 10}, "bytes=2-4": {2, 3}, "bytes=7-": {7, 3}, "bytes=-4": {6, 4}, "bytes=-40": {0, 10},
		"bytes=8-99999999999999999999": {8, 2}, "bytes=4-2": {0, 10}, "bytes=0-1,4-5": {0, 10}, "lines=1-2": {0, 10},
		"bytes=10-": {}, "bytes=-0": {},
	} {
		if got, _, err := parseRange(header, 10); got != want || invalidRange.is(err) != (want == span{}) {
			t.Errorf("%q gave %v, %v; want %v", header, got, err, want)
		}
	}
}

func FuzzRangesStayInTheObject(f *testing.F) {
	f.Add("bytes=1-2", uint32(3))
	f.Add("bytes=-9223372036854775807", uint32(0))
	f.Fuzz(func(t *testing.T, header string, size uint32) {
		read, _, _ := parseRange(header, int64(size))
		copied, _ := parseCopyRange(header, int64(size))
		for _, s := range []span{read, copied} {
			if s.start < 0 || s.length < 0 || s.length > int64(size)-s.start {
				t.Fatalf("%q of %d bytes gave %v", header, size, s)
			}
		}
	})
}
