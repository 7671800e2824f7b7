package router

import "time"

// Buckets is how many a [Histogram] has.
const Buckets = 40

// firstBound doubles with every second bucket, up to about two minutes.
const firstBound = 250 * time.Microsecond

// Histogram counts durations.
type Histogram struct {
	// Counts[i] is of those above Bound(i-1) and up to Bound(i). The last also has all longer ones.
	Counts [Buckets]uint64 `json:"counts"`
	Sum    time.Duration   `json:"sum"`
}

// Bound is the upper end of bucket i.
func Bound(i int) time.Duration { return firstBound << (i / 2) * time.Duration(2+i%2) / 2 }

func bucketOf(d time.Duration) (i int) {
	for i < Buckets-1 && d > Bound(i) {
		i++
	}
	return i
}

// Count is how many durations there are.
func (h Histogram) Count() (n uint64) {
	for _, count := range h.Counts {
		n += count
	}
	return n
}

// Since leaves out what an earlier reading had. If the counts have begun afresh meanwhile, it returns h.
func (h Histogram) Since(earlier Histogram) Histogram {
	rest := Histogram{Sum: h.Sum - earlier.Sum}
	for i, count := range h.Counts {
		if count < earlier.Counts[i] {
			return h
		}
		rest.Counts[i] = count - earlier.Counts[i]
	}
	return rest
}

// Quantile estimates the duration that the share q of them do not exceed. With none it is 0.
func (h Histogram) Quantile(q float64) time.Duration {
	rank, low := q*float64(h.Count()), time.Duration(0)
	for i, count := range h.Counts {
		if count > 0 && rank <= float64(count) {
			return low + time.Duration(float64(Bound(i)-low)*rank/float64(count))
		}
		rank, low = rank-float64(count), Bound(i)
	}
	return 0
}
